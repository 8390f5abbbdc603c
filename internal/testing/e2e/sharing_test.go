package e2e

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func TestACLsPassThroughCpAndRsyncAndComeBack(t *testing.T) {
	testenv.Root(t)
	testenv.Tool(t, "setfacl")
	source, u := scratch(t), newMount(t)

	shell(t, source, `mkdir d; echo 1 >d/f; echo 2 >plain; setfacl -m u:1000:r,g:1001:rw d/f; setfacl -m u:1000:rx -dm u:1001:rwx d`)
	shell(t, u.mount, `cp -a "$1" cp; rsync -aA --modify-window=-1 "$1/" rsync/`, source)
	u.run(0, "put", source, "put")

	out := filepath.Join(scratch(t), "out")
	u.run(0, "get", "cp", out)
	for _, copied := range []string{u.path("cp"), u.path("rsync"), u.path("put"), out} {
		wantSameTree(t, copied, source, withModTimes)
	}

	// Root's own mount, where the kernel checks nothing, still passes them on.
	const inherit = `umask 077; mkdir d/sub; touch d/new other; chmod 640 d/f; setfacl -b d/sub`
	shell(t, source, inherit)
	shell(t, u.path("cp"), inherit)
	wantSameTree(t, u.path("cp"), source, withoutTimes)
}

func TestAFileHandleOutlivesTheKernelsCacheAndTheDaemon(t *testing.T) {
	testenv.Root(t)
	u := newMount(t)
	shell(t, u.mount, `mkdir -p a/b; echo data >a/b/f; touch gone`)

	handles := make(map[string]unix.FileHandle)
	for _, name := range []string{"a/b", "a/b/f", "gone"} {
		handle, _, err := unix.NameToHandleAt(unix.AT_FDCWD, u.path(name), 0)
		must(t, err)
		handles[name] = handle
	}
	must(t, os.Remove(u.path("gone")))
	u.remount(0)

	root, err := os.Open(u.mount)
	must(t, err)
	defer root.Close()

	for name, handle := range handles {
		fd, err := unix.OpenByHandleAt(int(root.Fd()), handle, unix.O_RDONLY|unix.O_CLOEXEC)
		if name == "gone" {
			wantErrno(t, name, err, unix.ESTALE)
			continue
		}
		must(t, err)

		// A directory must find its way back to the top.
		path, err := os.Readlink(fmt.Sprintf("/proc/self/fd/%d", fd))
		if must(t, errors.Join(err, unix.Close(fd))); name == "a/b" && path != u.path(name) {
			t.Errorf("%s is at %s", name, path)
		}
	}
}

func TestRsyncOverSSHIntoTheMount(t *testing.T) {
	testenv.Root(t)
	sshd, keys := testenv.Tool(t, "/usr/sbin/sshd"), t.TempDir()
	source, u := everyKind(t), newMount(t)

	// Each connection has a server of its own, on a pipe.
	shell(t, keys, `mkdir -p /run/sshd; for key in host client; do ssh-keygen -q -t ed25519 -N '' -f $key; done
		printf '%s\n' "HostKey $PWD/host" "AuthorizedKeysFile $PWD/client.pub" 'StrictModes no' 'UsePAM no' >sshd_config
		printf '%s\n' "ProxyCommand $1 -i -f $PWD/sshd_config" "IdentityFile $PWD/client" 'IdentityAgent none' "UserKnownHostsFile $PWD/known" >ssh_config
		echo "nas $(<host.pub)" >known`, sshd)

	const rsync = `rsync -e 'ssh -F ssh_config' -aHAXS --delete --modify-window=-1 `
	shell(t, keys, rsync+`"$1/" "root@nas:$2/monday"`, source, u.mount)
	shell(t, keys, rsync+`--link-dest=../monday "$1/" "root@nas:$2/tuesday"`, source, u.mount)
	must(t, os.RemoveAll(u.path("monday")))
	u.remount(0)

	wantSameTree(t, u.path("tuesday"), source, withModTimes)
}

func TestSambaServesTheMount(t *testing.T) {
	testenv.Root(t)
	smbd, work := testenv.Tool(t, "/usr/sbin/smbd"), scratch(t)
	testenv.Tool(t, "smbclient")

	u := newMount(t, "--allow-other")
	shell(t, u.mount, `mkdir share; setfacl -m u:nobody:rwx -dm u:nobody:rwx share; echo secret >share/private; setfacl -b share/private; chmod 600 share/private`)

	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()

	settings := "[global]\nmap to guest = Bad User\nload printers = no\ndisable spoolss = yes\nlog file = " + work + "/log\n"
	for _, dir := range []string{"private dir", "lock directory", "state directory", "cache directory", "pid directory", "ncalrpc dir"} {
		settings += dir + " = " + work + "/state\n"
	}
	must(t, errors.Join(os.Mkdir(work+"/state", 0o755),
		os.WriteFile(work+"/smb.conf", []byte(settings+"[archive]\nguest ok = yes\nread only = no\npath = "+u.path("share")+"\n"), 0o644)))

	// As under inetd, so that it listens nowhere by itself.
	served := make(chan error, 1)
	go func() {
		conn, err := listener.Accept()
		if err != nil {
			served <- err
			return
		}
		socket, _ := conn.(*net.TCPConn).File() // then the client fails
		server := exec.CommandContext(t.Context(), smbd, "--configfile", work+"/smb.conf")
		server.Stdin, server.Stdout, server.SysProcAttr = socket, socket, &syscall.SysProcAttr{Setsid: true}

		err = errors.Join(server.Start(), conn.Close(), socket.Close())
		if err == nil {
			_ = server.Wait() // it ends by a signal of its own
		}
		served <- err
	}()

	data := randomFile(t, work+"/photo", 1, 3000*kib)
	output := shell(t, work, `smbclient -N -s smb.conf -p "$1" //127.0.0.1/archive -c \
		'mkdir d; put photo d/one; rename d/one d/two; setmode d/two +h; get D/TWO back; put photo d/three; del d/three; get private stolen; ls' || true`,
		strconv.Itoa(listener.Addr().(*net.TCPAddr).Port))
	must(t, <-served)

	if strings.Count(output, "NT_STATUS_") != 1 || !strings.Contains(output, "NT_STATUS_ACCESS_DENIED") {
		t.Errorf("all but the private file should pass:\n%s", output)
	}
	wantFile(t, work+"/back", data)
	wantFile(t, u.path("share/d/two"), data)
}
