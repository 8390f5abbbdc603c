package sim

import (
	"cmp"
	"errors"
	"fmt"
	"hash/maphash"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing/synctest"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
)

const (
	maxHomes    = 3
	segmentSize = 64 << 10

	// A command that takes longer than this in virtual time is stuck.
	patience = 10 * time.Minute
)

// world is the servers, the homes and the model of one history.
type world struct {
	setup setup
	root  string
	skew  atomic.Int64 // of the wall clock
	dirs  int

	mu     sync.Mutex // guards places
	places map[string]*place
	// first are the addresses that the user noted beside the key, and urls the present ones.
	first, urls []string
	// numbers are those of urls.
	numbers []int
	// margin is how many servers the weakest layout can lose, and quorum the fewest that have ever been enough.
	margin, quorum int
	// spread means that shards may lie on any of the servers.
	spread bool
	// keys are the files that the user has kept, the newest last.
	keys []string
	// untold counts the former places that do not know of their successors.
	untold int
	// unfinished means that a move was interrupted, so that the old place may never be told.
	unfinished bool

	homes []*machine // the one that the user takes for the writer is first
	model
	passphrases passphrases
	// snapshots are those that a command has made, and none has deleted.
	snapshots []snapshot
	asked     lastRecover
	hashSeed  maphash.Seed

	step  int
	trace []string
}

// violation is a broken promise.
type violation struct {
	promise, detail string
	step            int
	trace           []string
}

func (w *world) fail(promise, format string, args ...any) {
	panic(&violation{promise, fmt.Sprintf(format, args...), w.step, w.trace})
}

// must is for what the simulator itself does.
func (w *world) must(err error) {
	if err != nil {
		w.fail("the simulator works", "%v", err)
	}
}

func (w *world) note(format string, args ...any) {
	w.trace = append(w.trace, fmt.Sprintf("  "+format, args...))
}

// run plays a history, ends its accidents, and returns the first broken promise.
func run(scratch string, h history) (broken *violation) {
	w := &world{setup: h.setup, root: filepath.Join(scratch, "world"), places: make(map[string]*place), model: newModel(), hashSeed: maphash.MakeSeed()}

	defer func() {
		if cause := recover(); cause != nil && !errors.Is(asError(cause), errOver) && !errors.As(asError(cause), &broken) {
			panic(cause)
		}
		for _, m := range w.homes {
			m.close()
		}
		w.must(os.RemoveAll(w.root))
	}()

	w.create()
	ops := slices.Concat(operations(), knots(), changes())

	for i, s := range h.steps {
		w.step, w.trace = i, append(w.trace, s.String())

		known := slices.IndexFunc(ops, func(op operation) bool { return op.name == s.Op })
		if known < 0 {
			w.must(fmt.Errorf("no such step: %s", s))
		}
		ops[known].run(w, w.homes[s.Home%len(w.homes)], s)
		synctest.Wait()
		w.troubled = w.troubled || w.inTrouble()
	}

	w.step, w.trace = len(h.steps), append(w.trace, "the accidents stop")
	w.converge()
	return nil
}

func (v *violation) Error() string { return v.promise + ": " + v.detail }

func asError(cause any) error {
	err, _ := cause.(error)
	return err
}

func (w *world) create() {
	for i := range w.setup.Servers {
		w.urls, w.numbers = append(w.urls, w.newPlace()), append(w.numbers, i+1)
	}
	w.margin, w.quorum, w.spread = cmp.Or(w.setup.Width, w.setup.Servers)-w.setup.Need, w.setup.Need, w.setup.Width > 0
	w.keys = []string{filepath.Join(w.root, "recovery.key")}
	w.first = slices.Clone(w.urls)

	m := w.newMachine()
	w.homes = []*machine{m}

	result, err := archive.Init(m.start(), m.dir, archive.InitOptions{URLs: w.urls, Width: w.setup.Width, Need: w.setup.Need, Code: w.setup.Code, Lock: w.lock()})
	w.must(err)

	key, err := os.ReadFile(result.KeyFile)
	w.must(errors.Join(err, os.WriteFile(w.keyFile(), key, 0o600)))
	w.must(m.open())
	w.backUpServers()
}

func (w *world) keyFile() string { return w.keys[len(w.keys)-1] }

func (w *world) newDir() string {
	w.dirs++
	w.must(os.MkdirAll(w.root, 0o700))
	return filepath.Join(w.root, strconv.Itoa(w.dirs))
}

func (w *world) newPlace() string {
	w.mu.Lock()
	defer w.mu.Unlock()

	url := fmt.Sprintf("sftp://place%d.invalid/archive", len(w.places)+1)
	if w.setup.Buckets {
		url = fmt.Sprintf("s3://place%d", len(w.places)+1)
	}
	w.places[url] = &place{}
	return url
}

// place returns one that is away for an address that nobody has given out.
func (w *world) place(url string) *place {
	w.mu.Lock()
	defer w.mu.Unlock()
	return cmp.Or(w.places[url], &place{trouble: trouble{away: true}})
}

func (w *world) allPlaces() map[string]*place {
	w.mu.Lock()
	defer w.mu.Unlock()
	return maps.Clone(w.places)
}

// server picks a server, numbered from 0, and its present place.
func (w *world) server(choice int) (int, *place) {
	i := choice % len(w.urls)
	return i, w.place(w.urls[i])
}

// pick returns count different servers.
func (w *world) pick(count int, s step) []int {
	return rand.New(rand.NewPCG(uint64(s.A*60+s.B), uint64(s.C))).Perm(len(w.urls))[:min(count, len(w.urls))]
}

func (w *world) spare() int { return min(w.margin, len(w.urls)-1) }

// enough is how many servers must give everything back.
func (w *world) enough() int { return len(w.urls) - w.spare() }

// add makes room for another home, and with writer makes it the user's main one.
func (w *world) add(m *machine, writer bool) {
	if len(w.homes) == maxHomes {
		w.homes[maxHomes-1].close()
		w.homes = w.homes[:maxHomes-1]
	}

	if w.homes = slices.Insert(w.homes, 1, m); writer {
		w.prefer(m)
	}
}

func (w *world) prefer(m *machine) {
	i := slices.Index(w.homes, m)
	w.homes[0], w.homes[i] = m, w.homes[0]
}
