package main

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

// At crawl, the upload of backlog outlasts any test.
const (
	crawl   = 1 * units.KiB
	backlog = 8 * units.MiB
)

func newMountRig(t *testing.T) *rig {
	testenv.FUSE(t)

	return newRig(t)
}

func (r *rig) mountInForeground(args ...string) *process {
	r.Helper()

	return r.start(append([]string{"mount", "--foreground"}, args...)...).awaitOutput("Mounted at")
}

// assertStored reads a file from two servers alone.
func (r *rig) assertStored(name string, size int) {
	r.Helper()

	r.run("recover", "--home", "witness", "--read-only", "--key-file", "home/key", "b", "d")
	r.run("get", "--home", "witness", name, "witnessed")

	if got, _ := os.ReadFile(r.path("witnessed")); !slices.Equal(got, testenv.Bytes(uint64(size), size)) {
		r.Errorf("the servers do not have %s", name)
	}
}

func TestSignalDrainsEvenABusyMount(t *testing.T) {
	for _, signal := range []os.Signal{syscall.SIGINT, syscall.SIGTERM} {
		t.Run(signal.String(), func(t *testing.T) {
			r := newMountRig(t)
			mount := r.mountInForeground("mnt")
			r.write("mnt/file", units.MiB)

			if signal == syscall.SIGTERM {
				held, err := os.Open(r.path("mnt/file"))
				r.check(err)
				defer held.Close()
			}

			mount.signal(signal).exits(exitDone)

			if isMounted(r.path("mnt")) {
				t.Error("it is still mounted")
			}
			r.assertStored("file", units.MiB)
		})
	}
}

func TestSecondSignalSkipsTheDrain(t *testing.T) {
	r := newMountRig(t)
	r.limit(crawl)

	mount := r.mountInForeground("mnt")
	r.write("mnt/file", backlog)
	mount.signal(syscall.SIGTERM).awaitOutput("a second signal skips")

	if status := r.status(); status.Mounted || status.PID != mount.Process.Pid || status.PendingBytes == 0 {
		t.Errorf("while draining, the status is %+v", status)
	}

	mount.signal(syscall.SIGTERM).exits(exitFailed, "stays in the spool")

	// Commands that only read do not wait for the backlog.
	for _, command := range []string{"status", "ls", "history", "fsck"} {
		r.run(command)
	}
	if r.status().PendingBytes == 0 {
		t.Error("nothing is pending")
	}

	r.limit(0)
	r.run("sync")
	r.assertStored("file", backlog)
}

func TestDaemonIsDetachedAndUmountOutlastsIt(t *testing.T) {
	r := newMountRig(t)
	r.env = append(r.env, passphraseVariable+"=not for the daemon")

	// The pipe stands for one that a shell has left open.
	reader, writer, err := os.Pipe()
	r.check(err)
	defer reader.Close()

	mount := r.prepare("mount", "mnt")
	mount.ExtraFiles = []*os.File{writer, writer, writer}
	r.check(mount.Run())
	r.check(writer.Close())

	r.check(reader.SetReadDeadline(time.Now().Add(time.Minute)))
	if _, err := io.ReadAll(reader); err != nil {
		t.Errorf("the daemon holds the pipe: %v", err)
	}

	pid := r.status().PID
	if session, err := unix.Getsid(pid); err != nil || session != pid {
		t.Errorf("the daemon %d is in session %d, %v", pid, session, err)
	}
	if env, _ := os.ReadFile(fmt.Sprintf("/proc/%d/environ", pid)); strings.Contains(string(env), passphraseVariable) {
		t.Error("the daemon has inherited the passphrase")
	}

	r.run("umount", "mnt")

	if stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid)); err == nil && !strings.Contains(string(stat), ") Z ") {
		t.Errorf("the daemon is still running: %s", stat)
	}
}

func TestForegroundMountBesideADaemon(t *testing.T) {
	r := newMountRig(t)
	r.run("mount", "first", "--read-only")

	r.mountInForeground("second").signal(syscall.SIGINT).exits(exitDone)

	if isMounted(r.path("second")) || !isMounted(r.path("first")) {
		t.Errorf("mounted at %v", r.status().MountPoints)
	}

	// It also ends when someone else unmounts it.
	second := r.mountInForeground("second")
	r.run("umount", "first")
	r.check(exec.Command("fusermount3", "-u", r.path("second")).Run())
	second.exits(exitDone)
}

func TestSystemdIsNotified(t *testing.T) {
	r := newMountRig(t)

	socket, err := net.ListenPacket("unixgram", r.path("notify"))
	r.check(err)
	defer socket.Close()

	r.env = append(r.env, "NOTIFY_SOCKET="+r.path("notify"))
	r.check(socket.SetReadDeadline(time.Now().Add(time.Minute)))

	next := func() string {
		message := make([]byte, 256)
		n, _, err := socket.ReadFrom(message)
		r.check(err)

		return string(message[:n])
	}

	mount := r.start("mount", "--foreground", "mnt")
	if got := next(); got != "READY=1" || !isMounted(r.path("mnt")) {
		t.Errorf("got %q, with mounted = %v", got, isMounted(r.path("mnt")))
	}

	mount.signal(syscall.SIGTERM).exits(exitDone)
	if got := next(); !strings.HasPrefix(got, "STOPPING=1\nEXTEND_TIMEOUT_USEC=") {
		t.Errorf("got %q", got)
	}
}

func TestHealthPageLastsAsLongAsItsMount(t *testing.T) {
	r := newMountRig(t)

	match := regexp.MustCompile(`http://(127\.0\.0\.1:\d+)/`).FindStringSubmatch(r.run("mount", "mnt", "--listen", "0"))
	if match == nil {
		t.Fatal("no address on loopback was printed")
	}

	r.start("mount", "--home", "new", "other", "--listen", match[1]).exits(exitFailed, "another address")
	if _, err := os.Stat(r.path("new")); err == nil {
		t.Error("a mount that failed has created an archive")
	}

	r.write("mnt/file", units.MiB)
	r.run("sync")
	r.check(os.RemoveAll(r.path("c/data")))
	r.start("fsck").exits(exitDegraded)

	for path, want := range map[string]string{"": "fmsrfs repair --server 3", "metrics": "fmsrfs_servers_can_lose 1\n"} {
		response, err := http.Get(match[0] + path)
		r.check(err)

		body, _ := io.ReadAll(response.Body)
		r.check(response.Body.Close())

		if !strings.Contains(string(body), want) {
			t.Errorf("no %q in:\n%s", want, body)
		}
	}

	r.run("repair", "--server", "3")
	r.run("umount", "mnt")

	if conn, err := net.Dial("tcp", match[1]); err == nil {
		_ = conn.Close()
		t.Error("the page is still served")
	}
}

func TestRepairThroughTheDaemonUsesTheCommandsCredentials(t *testing.T) {
	url := testenv.SwiftURL(t)

	r := newMountRig(t)
	r.run("mount", "mnt")
	r.write("mnt/file", units.MiB)
	r.run("sync")

	for _, name := range []string{"ST_AUTH", "ST_USER", "ST_KEY"} {
		r.env = append(r.env, "LATE_"+name+"="+os.Getenv(name))
	}

	r.run("repair", "--server", "2", "--to", url+"?env=LATE_")
	r.run("fsck", "--full")
}

func TestGuestCarriesOnWhenItsHostIsInterrupted(t *testing.T) {
	r := newRig(t)
	r.limit(crawl)
	r.write("file", backlog)

	host := r.startOnTerminal("put", "file", "file")
	testenv.Eventually(t, "a backlog", func() bool { return r.status().PendingBytes >= backlog })

	// The limit holds in the host only, so the guest can finish only by taking over.
	r.limit(0)
	guest := r.startOnTerminal("sync").awaitOutput("%")

	host.typeIn(controlC).exits(exitFailed, "interrupted")
	guest.exits(exitDone)

	r.run("put", "file", "file")
	r.assertStored("file", backlog)
}

func TestWithoutFUSEThePackageIsNamed(t *testing.T) {
	r := newRig(t)

	// A user needs the helper program; root needs only the device.
	mount := r.prepare("mount", "--home", "new", "mnt")
	mount.Env = append(mount.Env, "PATH=")

	if os.Geteuid() == 0 {
		testenv.Need(t, exec.Command("unshare", "-m", "true").Run() == nil, "mount namespaces")

		mount.Cmd = exec.Command("unshare", "-m", "sh", "-c", "mount -t tmpfs none /dev && exec fmsrfs mount --home new mnt")
		mount.Dir, mount.Env = r.dir, r.env
	}

	mount.Stderr = mount
	r.check(mount.Start())
	mount.exits(exitFailed, "install the package fuse3")

	if _, err := os.Stat(r.path("new")); err == nil {
		t.Error("an archive was created")
	}
}
