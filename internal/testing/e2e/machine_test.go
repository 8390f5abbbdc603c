package e2e

import (
	"context"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	gofs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

// These tests are about what goes wrong on the user's own machine.

func (u *user) says(want int, words string, arguments ...string) {
	u.t.Helper()
	if output := u.run(want, arguments...); !strings.Contains(output, words) {
		u.t.Fatalf("fmsrfs %q does not say %q:\n%s", arguments, words, output)
	}
}

func bind(t *testing.T, from, onto string) {
	must(t, syscall.Mount(from, onto, "", syscall.MS_BIND, ""))
	t.Cleanup(func() { _ = syscall.Unmount(onto, syscall.MNT_DETACH) })
}

func TestTheMountPointOfAnUnpluggedDiskIsFilledOnlyByForce(t *testing.T) {
	testenv.Root(t)
	point := scratch(t)
	bind(t, scratch(t), point)

	u := newArchive(t, append(directories(t, 3), point+"/archive")...)
	must(t, syscall.Unmount(point, 0))

	for range 2 {
		u.says(3, "mount the disk of server 4", "sync")
		u.says(1, "--force", "repair", "--server", "4")
		if entries, _ := os.ReadDir(point); len(entries) > 0 {
			t.Fatalf("the mount point has %v", entries)
		}
		u.run(0, "recover") // which must not forget the disk
	}

	u.run(0, "repair", "--server", "4", "--force")
	u.run(0, "sync")
}

func TestRootLeavesNothingInAnotherUsersHome(t *testing.T) {
	testenv.Root(t)
	u := newArchive(t)
	shell(t, u.home, "chown -R 65534 .")

	for _, command := range []string{"status", "sync", "recover"} {
		u.says(1, "sudo -u", command)
	}
	if roots := shell(t, u.home, "find . -user 0"); roots != "" {
		t.Errorf("root owns %s", roots)
	}
}

func TestAHomeThatCannotBeUsedIsNotCalledDamaged(t *testing.T) {
	testenv.Root(t)
	u := newArchive(t)

	for limit := 8; ; limit++ {
		output := shell(t, "/", `ulimit -n "$1"; "$2" --home "$3" ls 2>&1 && echo works; true`, strconv.Itoa(limit), program, u.home)
		if strings.Contains(output, "damaged") || limit > 100 {
			t.Fatalf("with %d open files: %s", limit, output)
		} else if strings.Contains(output, "works") {
			break
		}
	}

	bind(t, u.home, u.home)
	must(t, syscall.Mount("", u.home, "", syscall.MS_BIND|syscall.MS_REMOUNT|syscall.MS_RDONLY, ""))
	u.says(1, "read-only file system", "ls")
}

// hangingNode is a file of a network filesystem on which new files hang while hung is locked.
type hangingNode struct {
	*gofs.LoopbackNode
	hung *sync.RWMutex
}

func (n hangingNode) WrapChild(_ context.Context, child gofs.InodeEmbedder) gofs.InodeEmbedder {
	return hangingNode{child.(*gofs.LoopbackNode), n.hung}
}

func (n hangingNode) Create(ctx context.Context, name string, flags, mode uint32, out *fuse.EntryOut) (*gofs.Inode, gofs.FileHandle, uint32, syscall.Errno) {
	n.hung.RLock()
	defer n.hung.RUnlock()
	return n.LoopbackNode.Create(ctx, name, flags&^syscall.O_DIRECT, mode, out)
}

func TestAHungFilesystemHoldsUpNeitherUploadsNorTheExit(t *testing.T) {
	testenv.FUSE(t)
	t.Parallel()

	root, err := gofs.NewLoopbackRoot(scratch(t))
	must(t, err)
	network, hung := scratch(t), new(sync.RWMutex)
	server, err := gofs.Mount(network, hangingNode{root.(*gofs.LoopbackNode), hung}, nil)
	must(t, err)
	t.Cleanup(func() {
		testenv.Eventually(t, "the filesystem to be free", func() bool { return server.Unmount() == nil })
	})

	u := newArchive(t, append(directories(t, 3), network+"/archive")...)
	u.run(0, "mount", u.mount)
	t.Cleanup(func() { u.try("umount", u.mount) })

	hung.Lock()
	release := sync.OnceFunc(hung.Unlock)
	defer release()

	data := randomFile(t, u.path("f"), testenv.Seed(t), mib)
	u.says(3, "server 4", "umount", u.mount)
	release() // no process that touches the filesystem can end before

	out := filepath.Join(t.TempDir(), "f")
	u.recovered(append([]string{"--read-only"}, u.servers[:2]...)...).run(0, "get", "f", out)
	wantFile(t, out, data)
}
