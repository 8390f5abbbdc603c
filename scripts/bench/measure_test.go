//go:build linux

package bench

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

const (
	rounds = 3
	// The comparisons with other tools are close, and as noisy as they are close.
	closeRounds = 5

	mib = 1 << 20

	// evict makes the next reads come from the disk.
	evict = "sync; echo 3 >/proc/sys/vm/drop_caches"
)

// lab runs shell commands in a scratch directory, and collects their figures.
type lab struct {
	b   *testing.B
	dir string
	env []string

	order   []string
	seconds map[string][]float64
	peak    map[string]int64 // bytes
	// ownOnly counts only the memory that the kernel cannot reclaim, and so no mapped file.
	ownOnly bool
}

func newLab(b *testing.B) *lab {
	testenv.Root(b)
	testenv.Tool(b, "fmsrfs")

	l := &lab{b: b, dir: b.TempDir(), seconds: map[string][]float64{}, peak: map[string]int64{}}
	l.env = append(os.Environ(), "FMSRFS_HOME="+l.dir+"/work/home")
	b.Cleanup(func() { l.run("! mountpoint -q work/mount || umount -l work/mount") })
	return l
}

func (l *lab) set(name, value string) { l.env = append(l.env, name+"="+value) }

func (l *lab) execute(script string) (output string, peak int64) {
	command := exec.Command("timeout", "30m", "bash", "-euo", "pipefail", "-c", script)
	command.Dir, command.Env = l.dir, l.env

	var text, errors strings.Builder
	command.Stdout, command.Stderr = &text, &errors

	err := command.Start()
	if err == nil && l.ownOnly {
		own := watchMemory(command.Process.Pid)
		defer func() { peak = own() }()
	}
	if err = cmp.Or(err, command.Wait()); err != nil {
		l.b.Fatalf("%s: %v\n%s%s", script, err, text.String(), errors.String())
	}
	return strings.TrimSpace(text.String()), command.ProcessState.SysUsage().(*syscall.Rusage).Maxrss << 10
}

func (l *lab) run(script string) string {
	output, _ := l.execute(script)
	return output
}

func (l *lab) number(script string) int64 {
	n, err := strconv.ParseInt(l.run(script), 10, 64)
	if err != nil {
		l.b.Fatal(err)
	}
	return n
}

// fresh empties the work directory, and brings the inputs into memory.
func (l *lab) fresh(inputs string) {
	l.run("rm -rf work; mkdir -p work/mount; sync; find " + inputs + " -type f -exec cat {} + >/dev/null")
}

// time measures a script. One that writes must end in sync(1).
func (l *lab) time(name, script string) string {
	start := time.Now()
	output, peak := l.execute(script)

	if l.seconds[name] == nil {
		l.order = append(l.order, name)
	}
	l.seconds[name] = append(l.seconds[name], time.Since(start).Seconds())
	l.peak[name] = max(l.peak[name], peak)

	if testing.Verbose() {
		fmt.Fprintf(os.Stderr, "%s: %.2f s, %d MiB\n", name, time.Since(start).Seconds(), peak/mib)
	}
	return output
}

// unmount ends a mount, and counts its daemon's memory for the named work.
func (l *lab) unmount(name string) {
	pid := l.run(`fmsrfs status --json | grep -oP '"pid": *\K\d+'`)

	peak := ownMemory(pid)
	if !l.ownOnly {
		peak = l.number(`grep -oP 'VmHWM:\s*\K\d+' /proc/`+pid+"/status") << 10
	}
	l.peak[name] = max(l.peak[name], peak)
	l.run("fmsrfs umount work/mount")
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

func (l *lab) median(name string) float64 { return median(l.seconds[name]) }

func (l *lab) printTimes() {
	fmt.Print("\n| work | median | range | peak memory |\n| --- | --- | --- | --- |\n")
	for _, name := range l.order {
		times := l.seconds[name]
		fmt.Printf("| %s | %.2f s | %.2f to %.2f | %d MiB |\n", name, median(times), slices.Min(times), slices.Max(times), l.peak[name]/mib)
	}
}

// ratio compares two kinds of work.
type ratio struct {
	work, base string
	target     float64
}

func (l *lab) printRatios(ratios ...ratio) {
	fmt.Print("\n| work | against | ratio | target |\n| --- | --- | --- | --- |\n")
	for _, r := range ratios {
		got, missed := l.median(r.work)/l.median(r.base), ""
		if got > r.target {
			missed = ", missed"
		}
		fmt.Printf("| %s | %s | %.2f | %g%s |\n", r.work, r.base, got, r.target, missed)
	}
	fmt.Println()
}
