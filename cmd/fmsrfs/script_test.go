package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/moby/sys/mountinfo"
	"github.com/rogpeppe/go-internal/testscript"

	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

// quickExit spares each process the race detector's second of sleep.
const quickExit = "GORACE=atexit_sleep_ms=0"

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"fmsrfs": main, "mount.fmsrfs": main})
}

func TestPlain(t *testing.T) {
	runScripts(t, "testdata/plain")
}

func TestMounted(t *testing.T) {
	testenv.FUSE(t)
	runScripts(t, "testdata/mounted")
}

// runScripts gives each script the home $WORK/home.
func runScripts(t *testing.T, dir string) {
	testscript.Run(t, testscript.Params{
		Dir: dir,
		Setup: func(env *testscript.Env) error {
			env.Vars = append(env.Vars, quickExit, "HOME="+env.WorkDir, "FMSRFS_HOME="+filepath.Join(env.WorkDir, "home"))
			env.Defer(func() {
				if err := cleanUp(env.WorkDir); err != nil {
					env.T().Fatal(err)
				}
			})

			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"exits": exits, "field": field, "random": random, "mounted": mounted, "corrupt": corrupt, "await": await,
		},
	})
}

// cleanUp unmounts what a test has left, and looks for crashes in the daemons' logs.
func cleanUp(dir string) error {
	mounts, err := mountinfo.GetMounts(mountinfo.PrefixFilter(dir))

	for _, m := range mounts {
		_ = exec.Command("timeout", "20", "fmsrfs", "umount", m.Mountpoint).Run()
		_ = exec.Command("fusermount3", "-uz", m.Mountpoint).Run()
	}

	logs, _ := filepath.Glob(filepath.Join(dir, "*", "fmsrfs.log"))
	for _, path := range logs {
		if log, _ := os.ReadFile(path); regexp.MustCompile(`DATA RACE|panic:|fatal error:`).Match(log) {
			err = errors.Join(err, fmt.Errorf("%s:\n%s", path, log))
		}
	}

	return err
}

// exits CODE ARG... runs fmsrfs and checks its exit code. A failure or a mistake
// in usage must be explained in one line, apart from warnings.
func exits(ts *testscript.TestScript, _ bool, args []string) {
	code := 0

	if exit, ok := errors.AsType[*exec.ExitError](ts.Exec("fmsrfs", args[1:]...)); ok {
		code = exit.ExitCode()
	}
	if strconv.Itoa(code) != args[0] {
		ts.Fatalf("exit code %d, want %s", code, args[0])
	}

	stderr := ts.ReadFile("stderr")
	lines := strings.Count(stderr, "\n") - strings.Count(stderr, "fmsrfs: warning: ")

	if (code == exitFailed || code == exitUsage) && lines != 1 {
		ts.Fatalf("the failure is explained in %d lines", lines)
	}
}

// field PATH PATTERN checks that standard output is one JSON object, and that the
// JSON at a dotted path matches in full.
func field(ts *testscript.TestScript, negated bool, args []string) {
	value := json.RawMessage(ts.ReadFile("stdout"))

	for name := range strings.SplitSeq(args[0], ".") {
		if index, err := strconv.Atoi(name); err == nil {
			var list []json.RawMessage
			if ts.Check(json.Unmarshal(value, &list)); index >= len(list) {
				ts.Fatalf("%s has no element %d", value, index)
			}
			value = list[index]
		} else {
			var object map[string]json.RawMessage
			ts.Check(json.Unmarshal(value, &object))
			value = object[name]
		}
	}

	var compact bytes.Buffer
	ts.Check(json.Compact(&compact, value))

	if regexp.MustCompile("^(?:"+args[1]+")$").Match(compact.Bytes()) == negated {
		ts.Fatalf("%s is %s", args[0], &compact)
	}
}

// random FILE SIZE writes incompressible bytes that depend on the name's length.
func random(ts *testscript.TestScript, _ bool, args []string) {
	size, err := units.ParseSize(args[1])
	ts.Check(err)
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), testenv.Bytes(uint64(len(args[0])), int(size)), 0o644))
}

// mounted DIR looks in the mount table.
func mounted(ts *testscript.TestScript, negated bool, args []string) {
	if isMounted(ts.MkAbs(args[0])) == negated {
		ts.Fatalf("%s: mounted is %v", args[0], negated)
	}
}

func isMounted(dir string) bool {
	mounts, _ := mountinfo.GetMounts(mountinfo.SingleEntryFilter(dir))

	return len(mounts) > 0
}

// corrupt DIR... overwrites the later half of every shard on these servers.
func corrupt(ts *testscript.TestScript, _ bool, servers []string) {
	for _, server := range servers {
		ts.Check(filepath.WalkDir(ts.MkAbs(server+"/data"), func(path string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() {
				return err
			}

			shard, err := os.ReadFile(path)
			clear(shard[len(shard)/2:])

			return errors.Join(err, os.Remove(path), os.WriteFile(path, shard, 0o600))
		}))
	}
}

// await PATTERN FILE waits until the file matches.
func await(ts *testscript.TestScript, _ bool, args []string) {
	pattern := regexp.MustCompile(args[0])

	for deadline := time.Now().Add(time.Minute); ; time.Sleep(20 * time.Millisecond) {
		text, _ := os.ReadFile(ts.MkAbs(args[1]))
		if pattern.Match(text) {
			return
		}
		if time.Now().After(deadline) {
			ts.Fatalf("%s still holds %q", args[1], text)
		}
	}
}
