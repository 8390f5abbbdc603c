package main

import (
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

// barPattern is a share, a rate and the time left.
var barPattern = regexp.MustCompile(`\d+% \|.*/s\) \[\w+:\w+\]`)

func TestProgressIsDrawnOnATerminalOnly(t *testing.T) {
	r := newRig(t)
	r.write("file", units.MiB)

	if output := r.run("put", "file", "file"); strings.ContainsAny(output, "\r\x1b") {
		t.Errorf("into a pipe: %q", output)
	}

	for _, command := range [][]string{
		{"put", "file", "again"}, {"get", "file", "copy"}, {"fsck", "--full"}, {"repair", "--server", "1", "--to", "e"},
		{"gc", "--keep", "0"}, {"recover", "--yes", "--home", "new", "--key-file", "home/key", "b", "c"},
	} {
		output := r.startOnTerminal(command...).exits(exitDone, eraseLine)

		if last := output[strings.LastIndex(output, eraseLine)+1:]; strings.Contains(last, "|") {
			t.Errorf("%s leaves its bar behind: %q", command[0], output)
		}
	}
}

func TestDaemonsProgressIsShownAndControlCStopsOnlyTheCommand(t *testing.T) {
	r := newMountRig(t)
	r.limit(crawl)

	// The put stalls when the spool is full, with some of these files done.
	r.check(os.Mkdir(r.path("tree"), 0o700))
	for i := range 64 {
		r.write("tree/"+number(i), backlog/64+i)
	}

	mount := r.mountInForeground("mnt", "--spool-size", "4M")

	put := r.startOnTerminal("put", "tree", "tree")
	testenv.Eventually(t, "a bar", func() bool { return barPattern.MatchString(put.printed()) })
	put.typeIn(controlC).exits(exitFailed, "interrupted")

	r.startOnTerminal("sync").awaitOutput("% |").typeIn(controlC).exits(exitFailed, "interrupted")

	if !r.status().Mounted {
		t.Error("the mount is gone")
	}
	mount.signal(syscall.SIGTERM).awaitOutput("a second signal").signal(syscall.SIGTERM).exits(exitFailed)
}

func TestPassphraseIsAskedForWithoutEcho(t *testing.T) {
	const passphrase = "correct horse"

	r := newRig(t)

	answer := func(p *process, prompt, keys string) *process {
		p.awaitOutput(prompt)
		testenv.Eventually(t, "the echo to stop", func() bool { return !echoes(p) })

		return p.typeIn(keys)
	}

	interrupted := answer(r.startOnTerminal("key", "passwd"), "New", controlC)
	if interrupted.exits(exitFailed, "interrupted"); !echoes(interrupted) {
		t.Error("the terminal is left without echo")
	}

	answer(answer(r.startOnTerminal("key", "passwd"), "New", "one\n"), "again", "another\n").exits(exitFailed, "differ")

	output := answer(answer(r.startOnTerminal("key", "passwd"), "New", passphrase+"\n"), "again", passphrase+"\n").exits(exitDone)
	output += answer(r.startOnTerminal("recover", "--read-only", "--home", "new", "a", "b"), "Passphrase", passphrase+"\n").exits(exitDone)

	if strings.Contains(output, passphrase) {
		t.Errorf("the passphrase was shown: %q", output)
	}
}

func echoes(p *process) bool {
	state, err := unix.IoctlGetTermios(int(p.terminal.Fd()), unix.TCGETS)
	p.rig.check(err)

	return state.Lflag&unix.ECHO != 0
}

func TestATakeoverFromAnActiveWriterIsAskedAbout(t *testing.T) {
	r := newRig(t)
	r.write("file", 100)

	takeOver := func(answer string) *process {
		p := r.startOnTerminal("recover", "--home", "new", "--key-file", "home/key", "a", "b")
		p.awaitOutput("[y/N]")
		return p.typeIn(answer)
	}

	takeOver("\n").exits(exitFailed, "--read-only")
	r.run("put", "file", "file")

	takeOver("y\n").exits(exitDone, "read-only")
	r.startOnTerminal("sync").exits(exitFailed, "another home has taken over")
}
