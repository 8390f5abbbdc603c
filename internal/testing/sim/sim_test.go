package sim

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

var (
	firstSeed = flag.Uint64("first", 1, "the first seed")
	count     = flag.Int("histories", 10, "how many seeds to run")
	length    = flag.Int("steps", 50, "how many steps a history has")
	kept      = flag.Bool("kept", true, "first run the histories in testdata")
	replay    = flag.String("replay", "", "run only the histories in the files that match this pattern")
	only      = flag.String("only", "", "draw steps from these kinds, separated by spaces")
	inBucket  = flag.Bool("buckets", false, "pass over the seeds whose servers are no buckets")
	changing  = flag.Bool("changes", false, "give every history changes of the servers, the layout and the key")
	keepGoing = flag.Bool("keep-going", false, "do not stop at the first broken promise")
	shrinks   = flag.Bool("shrink", true, "shrink a history that fails")
)

// TestHistories runs all in one bubble, since the engine keeps timers and channels
// for the life of the process.
func TestHistories(t *testing.T) {
	scratch := scratchDir(t)

	defer watchForHangs()()
	defer ignoreLeaks()
	synctest.Test(t, func(t *testing.T) {
		play := func(h history) *violation { return run(scratch, h) }

		if *kept {
			replayKept(t, play)
		}
		if *replay != "" {
			return
		}

		passed := 0
		for i := 0; i < *count && (*keepGoing || !t.Failed()); i++ {
			seed := *firstSeed + uint64(i)
			h := generate(seed, *length, strings.Fields(*only))
			if *inBucket && !h.setup.Buckets {
				continue
			}
			running.Store(seed)
			if testing.Verbose() { // a panic in the engine would not name it
				fmt.Println("seed", seed)
			}

			broken := play(h)
			if broken == nil {
				passed++
				continue
			}
			if *shrinks {
				h, broken = shrink(h, broken, play)
			}
			report(t, fmt.Sprintf("seed %d", seed), h, broken)
		}
		t.Logf("%d histories of %d steps passed, from seed %d", passed, *length, *firstSeed)
	})
}

// ignoreLeaks is for Badger, which leaves two goroutines behind when it cannot open a damaged index.
func ignoreLeaks() {
	if cause := recover(); cause != nil && !strings.Contains(fmt.Sprint(cause), "main bubble goroutine has exited") {
		panic(cause)
	}
}

// running is the present seed.
var running atomic.Uint64

// watchForHangs names a seed that takes very long. Virtual time stands still while a
// goroutine waits for a mutex, so a deadlock there ends only with the test's timeout.
func watchForHangs() (stop func()) {
	ticker, done := time.NewTicker(time.Minute), make(chan struct{})

	go func() {
		for last := uint64(0); ; last = running.Load() {
			select {
			case <-done:
				return
			case <-ticker.C:
			}
			if last == running.Load() {
				fmt.Fprintf(os.Stderr, "seed %d is still running\n", last)
			}
		}
	}()
	return func() { ticker.Stop(); close(done) }
}

func report(t *testing.T, name string, h history, broken *violation) {
	t.Helper()
	t.Errorf("%s broke the promise that %v\n\n%v\n%s", name, broken, h, strings.Join(broken.trace, "\n"))
}

// replayKept runs the histories that once broke a promise.
func replayKept(t *testing.T, play func(history) *violation) {
	t.Helper()

	files, err := filepath.Glob(cmp.Or(*replay, "testdata/*.history"))
	if err != nil || (len(files) == 0 && *replay != "") {
		t.Fatalf("no history to replay: %v", err)
	}

	for _, file := range files {
		text, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		h, err := parse(string(text))
		if err != nil {
			t.Fatalf("%s: %v", file, err)
		}

		if broken := play(h); broken != nil {
			report(t, file, h, broken)
		}
	}
}

// scratchDir prefers memory, since every step syncs a home to its disk.
func scratchDir(t *testing.T) string {
	t.Helper()

	dir, err := os.MkdirTemp("/dev/shm", "fmsrfs-sim-")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func TestShrinkKeepsTheStepsThatMatter(t *testing.T) {
	h := generate(1, 50, nil)
	h.steps[7].Op, h.steps[31].Op = "cause", "effect"

	play := func(h history) *violation {
		at := func(op string) int { return slices.IndexFunc(h.steps, func(s step) bool { return s.Op == op }) }
		if at("cause") < 0 || at("effect") < 0 {
			return nil
		}
		return &violation{promise: "p", step: at("effect")}
	}

	short, _ := shrink(h, play(h), play)
	if again, err := parse(short.String()); err != nil || !slices.Equal(again.steps, []step{h.steps[7], h.steps[31]}) {
		t.Errorf("got %v, %v", again, err)
	}
}
