package dir

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/testing/storetest"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func TestConformance(t *testing.T) {
	storetest.Run(t, func(t *testing.T) cloudio.Store { return New(filepath.Join(t.TempDir(), "new", "server")) })
}

func TestVanishedRootStaysAway(t *testing.T) {
	root := t.TempDir()
	store := New(root)

	storetest.Must(t, store.Put(t.Context(), "a/b", nil))
	storetest.Must(t, os.RemoveAll(root))
	storetest.WantKind(t, store.Put(t.Context(), "a/b", nil), cloudio.ErrMissing)

	storetest.Must(t, store.Create(t.Context()))
	storetest.Must(t, store.Put(t.Context(), "a/b", nil))
}

func TestFileInPlaceOfRoot(t *testing.T) {
	root := filepath.Join(t.TempDir(), "file")
	storetest.Must(t, os.WriteFile(root, nil, 0o600))

	storetest.WantKind(t, New(root).Create(t.Context()), cloudio.ErrDenied)
	storetest.WantKind(t, New(root+"/below").Create(t.Context()), cloudio.ErrDenied)
}

func TestCrashLeftoversCanBeReclaimed(t *testing.T) {
	s := New(t.TempDir()).(*store)

	file, err := s.createTemporary("a/object")
	storetest.Must(t, err)
	storetest.Must(t, file.Close())

	name := "a/" + filepath.Base(file.Name())
	if filepath.Ext(name) != ".tmp" {
		t.Errorf("the temporary file is %s", name)
	}

	storetest.WantListing(t, s, "", storetest.Sizes{name: 0})
	storetest.Must(t, s.Delete(t.Context(), name))
	storetest.WantListing(t, s, "", nil)
}

func TestStrangeEntries(t *testing.T) {
	root := t.TempDir()
	store := New(root)

	storetest.Must(t, syscall.Mkfifo(filepath.Join(root, "fifo"), 0o600))
	storetest.Must(t, os.Symlink("nowhere", filepath.Join(root, "link")))
	storetest.Must(t, os.Mkdir(filepath.Join(root, "lost+found"), 0))
	storetest.Must(t, os.WriteFile(filepath.Join(root, "README"), nil, 0o600))

	storetest.WantKind(t, storetest.GetError(t.Context(), store, "fifo"), cloudio.ErrCorrupt)
	storetest.WantKind(t, storetest.GetError(t.Context(), store, "link"), cloudio.ErrMissing)
	storetest.WantListing(t, store, "", nil)
	storetest.WantListing(t, store, "fifo/", nil)
}

func TestFullDiskSaysSoAndLeavesNothing(t *testing.T) {
	root := smallDisk(t)
	store := New(root)

	storetest.WantKind(t, store.Put(t.Context(), "large", make([]byte, 8<<20)), cloudio.ErrFull)
	storetest.WantListing(t, store, "", nil)

	// A tmpfs also takes the way of reads that have to wait.
	data := testenv.Bytes(testenv.Seed(t), 2*bounceSize+5)
	storetest.Must(t, store.Put(t.Context(), "small", data))
	storetest.WantObject(t, store, "small", data)
}

func smallDisk(t *testing.T) string {
	testenv.Root(t)
	root := t.TempDir()

	storetest.Must(t, exec.Command("mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", root).Run())
	t.Cleanup(func() { storetest.Must(t, exec.Command("umount", "--lazy", root).Run()) })

	return root
}

func TestStuckCallIsAbandoned(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		threads, kernel, discarded := make(chan struct{}, 1), make(chan int), make(chan int)
		stuck := func() (int, error) { return <-kernel, nil }

		// The second call finds no thread, and must give up as well.
		for range 2 {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			_, err := detach(ctx, threads, stuck, func(late int) { discarded <- late })
			cancel()

			storetest.WantKind(t, err, context.DeadlineExceeded)
		}

		kernel <- 7
		if late := <-discarded; late != 7 {
			t.Errorf("discarded %d", late)
		}
	})
}

func TestAWriteInCopiesIsWhole(t *testing.T) {
	s, data := New(t.TempDir()).(*store), testenv.Bytes(testenv.Seed(t), 2*bounceSize+5)

	file, err := os.Create(s.path("object"))
	storetest.Must(t, err)
	defer file.Close()

	storetest.Must(t, s.writeCopies(t.Context(), file, data))
	storetest.WantObject(t, s, "object", data)
}
