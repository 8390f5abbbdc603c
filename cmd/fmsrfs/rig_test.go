package main

import (
	"bytes"
	"encoding/json"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/creack/pty"

	"github.com/fmsrfs/fmsrfs/internal/base/paths"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

const controlC = "\x03"

// rig is an archive on the directories a to d, for tests that need more control
// over processes than a script has.
type rig struct {
	*testing.T

	dir string
	env []string
}

func newRig(t *testing.T) *rig {
	t.Parallel()

	r := &rig{T: t, dir: paths.Resolve(t.TempDir())}
	r.env = append(os.Environ(), quickExit, "FMSRFS_HOME="+r.path("home"))

	t.Cleanup(func() {
		if err := cleanUp(r.dir); err != nil {
			t.Error(err)
		}
	})

	r.run("init", "a", "b", "c", "d")

	return r
}

func (r *rig) path(name string) string {
	return filepath.Join(r.dir, name)
}

func (r *rig) check(err error) {
	r.Helper()

	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) write(name string, size int) {
	r.Helper()
	r.check(os.WriteFile(r.path(name), testenv.Bytes(uint64(size), size), 0o644))
}

// limit sets every server's bandwidth, so that an upload can be caught under way.
func (r *rig) limit(bytesPerSecond int64) {
	r.Helper()

	path := r.path("home/" + config.FileName)
	settings, err := config.Load(path)
	r.check(err)

	for i := range settings.Servers {
		settings.Servers[i].Bandwidth = bytesPerSecond
	}

	r.check(config.Write(path, settings))
}

// process is a running fmsrfs, with all that it has printed.
type process struct {
	*exec.Cmd

	rig      *rig
	terminal *os.File
	drained  chan struct{} // closed when the terminal has no more output

	mu     sync.Mutex // guards output
	output bytes.Buffer
}

func (r *rig) prepare(args ...string) *process {
	p := &process{Cmd: exec.CommandContext(r.Context(), "fmsrfs", args...), rig: r}
	p.Dir, p.Env = r.dir, r.env

	return p
}

func (r *rig) start(args ...string) *process {
	r.Helper()

	p := r.prepare(args...)
	p.Stdout, p.Stderr = p, p
	r.check(p.Start())

	return p
}

func (r *rig) startOnTerminal(args ...string) *process {
	r.Helper()

	p := r.prepare(args...)

	terminal, err := pty.StartWithSize(p.Cmd, &pty.Winsize{Rows: 24, Cols: 100})
	r.check(err)
	r.Cleanup(func() { _ = terminal.Close() })

	p.terminal, p.drained = terminal, make(chan struct{})

	go func() {
		_, _ = io.Copy(p, terminal)
		close(p.drained)
	}()

	return p
}

func (r *rig) run(args ...string) string {
	r.Helper()

	return r.start(args...).exits(exitDone)
}

func (r *rig) status() (status daemon.StatusResult) {
	r.Helper()

	output, err := r.prepare("status", "--json", "--offline").Output()
	r.check(err)
	r.check(json.Unmarshal(output, &status))

	return status
}

func (p *process) Write(data []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()

	return p.output.Write(data)
}

func (p *process) printed() string {
	p.mu.Lock()
	defer p.mu.Unlock()

	return p.output.String()
}

func (p *process) awaitOutput(text string) *process {
	p.rig.Helper()
	testenv.Eventually(p.rig, "the output "+text, func() bool { return strings.Contains(p.printed(), text) })

	return p
}

func (p *process) signal(signal os.Signal) *process {
	p.rig.Helper()
	p.rig.check(p.Process.Signal(signal))

	return p
}

func (p *process) typeIn(keys string) *process {
	p.rig.Helper()

	_, err := p.terminal.WriteString(keys)
	p.rig.check(err)

	return p
}

// exits waits for the process, checks its exit code and output, and returns the output.
func (p *process) exits(code int, texts ...string) string {
	p.rig.Helper()

	_ = p.Wait()
	if p.drained != nil {
		<-p.drained
	}

	output := p.printed()

	if got := p.ProcessState.ExitCode(); got != code {
		p.rig.Fatalf("%v: exit code %d, want %d, after:\n%s", p.Args, got, code, output)
	}

	for _, text := range texts {
		if !strings.Contains(output, text) {
			p.rig.Errorf("%v: no %q in %q", p.Args, text, output)
		}
	}

	return output
}
