//go:build linux

package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/mountpoint"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

const (
	kib = 1 << 10
	mib = 1 << 20

	commandTimeout = 4 * time.Minute
)

var program string

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "fmsrfs-e2e-")
	if err != nil {
		panic(err)
	}

	program = filepath.Join(dir, "fmsrfs")
	build := exec.Command("go", "build", "-o", program, "../../../cmd/fmsrfs")
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		build.Args = slices.Insert(build.Args, 2, "-race")
	}

	code := 1
	if output, err := build.CombinedOutput(); err != nil {
		fmt.Printf("%v\n%s", err, output)
	} else {
		code = m.Run()
	}

	_ = os.RemoveAll(dir)
	os.Exit(code)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// user is someone with a home and a mount point.
type user struct {
	t           testing.TB
	home, mount string
	servers     []string
	env         []string

	daemon *exec.Cmd
	log    *bytes.Buffer
}

// scratch returns a directory that other users can reach.
func scratch(t testing.TB) string {
	dir := t.TempDir()
	must(t, errors.Join(os.Chmod(dir, 0o755), os.Chmod(filepath.Dir(dir), 0o755)))
	return dir
}

func newUser(t testing.TB, servers ...string) *user {
	dir := scratch(t)
	u := &user{t: t, home: filepath.Join(dir, "home"), mount: filepath.Join(dir, "mount"), servers: servers}
	t.Cleanup(u.kill)
	return u
}

func directories(t testing.TB, n int) (dirs []string) {
	root := t.TempDir()
	for i := range n {
		dirs = append(dirs, filepath.Join(root, strconv.Itoa(i+1)))
	}
	return dirs
}

// newArchive makes one on the given servers, or on four directories.
func newArchive(t testing.TB, servers ...string) *user {
	if len(servers) == 0 {
		servers = directories(t, 4)
	}
	u := newUser(t, servers...)
	u.run(0, append([]string{"init"}, servers...)...)
	return u
}

func newMount(t testing.TB, flags ...string) *user {
	testenv.FUSE(t)
	u := newArchive(t)
	u.start(flags...)
	return u
}

// recovered returns a new home that is built from some servers.
func (u *user) recovered(arguments ...string) *user {
	u.t.Helper()
	next := newUser(u.t, u.servers...)
	next.env = u.env
	next.run(0, append([]string{"recover", "--key-file", filepath.Join(u.home, "key")}, arguments...)...)
	return next
}

func (u *user) command(ctx context.Context, arguments ...string) *exec.Cmd {
	command := exec.CommandContext(ctx, program, arguments...)
	command.Env = append(os.Environ(), "FMSRFS_HOME="+u.home, "GORACE=atexit_sleep_ms=0 halt_on_error=1")
	command.Env = append(command.Env, u.env...)
	return command
}

func (u *user) try(arguments ...string) (code int, stdout, stderr string) {
	ctx, cancel := context.WithTimeout(context.Background(), commandTimeout)
	defer cancel()

	var out, errOut strings.Builder
	command := u.command(ctx, arguments...)
	command.Stdout, command.Stderr = &out, &errOut
	_ = command.Run()
	return command.ProcessState.ExitCode(), out.String(), errOut.String()
}

// run returns all that a command printed, and wants an exit code.
func (u *user) run(want int, arguments ...string) string {
	u.t.Helper()
	code, stdout, stderr := u.try(arguments...)
	if code != want {
		u.t.Fatalf("fmsrfs %q: exit code %d, want %d\n%s%s", arguments, code, want, stdout, stderr)
	}
	return stdout + stderr
}

func result[T any](u *user, want int, arguments ...string) (value T) {
	u.t.Helper()
	code, stdout, stderr := u.try(append(arguments, "--json")...)
	if err := json.Unmarshal([]byte(stdout), &value); code != want || err != nil {
		u.t.Fatalf("fmsrfs %q: exit code %d, want %d; %v\n%s%s", arguments, code, want, err, stdout, stderr)
	}
	return value
}

func (u *user) status() archive.Status { u.t.Helper(); return result[archive.Status](u, 0, "status") }

// fsck wants exactly these servers named.
func (u *user) fsck(arguments []string, bad ...int) archive.CheckResult {
	u.t.Helper()
	check := result[archive.CheckResult](u, 3*min(len(bad), 1), arguments...)
	if !slices.Equal(check.BadServers, bad) || check.Healthy != (len(bad) == 0) {
		u.t.Fatalf("%q: want servers %v named, got %+v", arguments, bad, check)
	}
	return check
}

var (
	spotCheck = []string{"fsck"}
	fullCheck = []string{"fsck", "--full"}
)

// start mounts in the foreground, so that the test owns the process.
func (u *user) start(flags ...string) {
	u.t.Helper()
	u.log = new(bytes.Buffer)
	u.daemon = u.command(context.Background(), append([]string{"mount", "--foreground", u.mount}, flags...)...)
	u.daemon.Stderr = u.log
	u.daemon.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must(u.t, u.daemon.Start())

	testenv.Eventually(u.t, "the mount is there", func() bool {
		const fuseMagic = 0x65735546
		var stat syscall.Statfs_t
		return syscall.Statfs(u.mount, &stat) == nil && stat.Type == fuseMagic
	})
}

func (u *user) stop(want int) {
	u.t.Helper()
	u.run(want, "umount", u.mount)
	u.reap()
}

// crash leaves a dead mount point behind.
func (u *user) crash() {
	if u.daemon != nil {
		_ = u.daemon.Process.Kill()
		u.reap()
	}
}

func (u *user) kill() {
	u.crash()
	_, _ = mountpoint.ClearDead(u.mount)
}

func (u *user) reap() {
	_ = u.daemon.Wait()
	u.daemon = nil

	if log := u.log.String(); strings.Contains(log, "DATA RACE") || strings.Contains(log, "goroutine ") {
		u.t.Errorf("the daemon failed:\n%s", log)
	} else if u.t.Failed() {
		u.t.Logf("the daemon said:\n%s", log)
	}
}

// remount also drops the cache, so that reads go to the servers.
func (u *user) remount(want int, flags ...string) {
	u.t.Helper()
	u.stop(want)
	must(u.t, os.RemoveAll(filepath.Join(u.home, "cache")))
	u.start(flags...)
}

func (u *user) path(names ...string) string { return filepath.Join(u.mount, filepath.Join(names...)) }

// shell runs a script in a directory, and returns its output.
func shell(t testing.TB, dir, script string, arguments ...string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), commandTimeout)
	defer cancel()

	command := exec.CommandContext(ctx, "bash", append([]string{"-euo", "pipefail", "-c", `cd "$0"; ` + script, dir}, arguments...)...)
	output, err := command.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, output)
	}
	return string(output)
}

func wantFile(t testing.TB, path string, want []byte) {
	t.Helper()
	if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("%s: read %d bytes with error %v, want the %d written", path, len(got), err, len(want))
	}
}

func wantErrno(t testing.TB, what string, err error, want syscall.Errno) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got %v, want %v", what, err, want)
	}
}

func randomFile(t testing.TB, path string, seed uint64, size int) []byte {
	t.Helper()
	data := testenv.Bytes(seed, size)
	must(t, os.WriteFile(path, data, 0o644))
	return data
}
