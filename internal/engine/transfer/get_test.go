package transfer_test

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

func TestGetCopiesOneMomentWhateverChangesOrIsCollected(t *testing.T) {
	h := rig.New(t)
	h.Store("a", 100)
	old := h.Store("b", 300_000)
	h.Synced()
	h.Open()

	n, err := h.Tree.Resolve("b")
	rig.Must(t, err)
	h.Trouble(faults.Only(faults.Get, "data/", faults.First(1, func(context.Context, faults.Op, string) error {
		return errors.Join(rig.Err(h.Tree.SetAttrs(h.Ctx, n.Number, tree.Attrs{Size: new(int64(0))})), rig.Err(h.GC(h.Ctx, archive.GCOptions{})))
	})), 1, 2, 3, 4)

	dest := t.TempDir()
	_, err = h.Get(h.Ctx, "/", dest, archive.GetOptions{})
	got, readErr := os.ReadFile(dest + "/b")

	if err = errors.Join(err, readErr); err != nil || !bytes.Equal(got, old) {
		t.Errorf("got %d other bytes, with error %v", len(got), err)
	}
}

func TestPuttingALostFileAgainStoresItAgain(t *testing.T) {
	h, source, data := rig.New(t), filepath.Join(t.TempDir(), "f"), rig.Random(100_000)
	rig.Must(t, os.WriteFile(source, data, 0o600))
	rig.Must(t, rig.Err(h.Put(h.Ctx, source, "f", archive.PutOptions{})))

	h.Erase("data", 1, 2, 3)
	rig.WantError(t, h.TrySync(), archive.ErrLost)
	rig.Must(t, rig.Err(h.Put(h.Ctx, source, "f", archive.PutOptions{})))
	h.Follower().Holds(rig.Files{"f": data})
}

func TestGetWritesOverNeitherTheHomeNorAServer(t *testing.T) {
	h := rig.New(t)
	h.Store("key", 100)

	for _, dest := range []string{h.Dir, h.URLs[0], h.URLs[0] + "/log"} {
		rig.WantError(t, rig.Err(h.Get(h.Ctx, "/", dest, archive.GetOptions{})), nil)
	}
	h.Open()
	h.Synced()
}

func get(t *testing.T, h *rig.Home, out *rig.Local, o archive.GetOptions) archive.TransferResult {
	t.Helper()

	result, err := h.Get(h.Ctx, "/", out.Dir, o)
	rig.Must(t, err)
	return result
}

func TestGetFetchesOnlyWhatIsWrong(t *testing.T) {
	h, src, out := rig.New(t), rig.NewLocal(t, "a", "d/b", "d/c"), rig.NewLocal(t)
	first := h.BackUpTree(src).Snapshot.Commit
	old := maps.Clone(src.Files)
	src.Write("a", rig.Random(100))
	h.BackUpTree(src)

	if result := get(t, h, out, archive.GetOptions{DryRun: true}); len(result.Planned) != 3 {
		t.Errorf("got %+v", result)
	}
	out.Holds(rig.Files{})

	// All of these have the size and the time of the right content.
	get(t, h, out, archive.GetOptions{At: archive.Point{Commit: first}})
	out.Holds(old)
	out.Write("d/b", rig.Random(100))
	out.Write("d/.fmsrfs-0123456789abcdef.part", nil)

	for _, unchanged := range []int64{1, 3, 3} {
		result := get(t, h, out, archive.GetOptions{})
		if out.Holds(src.Files); result.Unchanged != unchanged || (unchanged == 3 && result.BytesRead > 0) {
			t.Errorf("got %+v", result)
		}
	}
}

func TestADirectoryInAFilesWayGoesOnlyIfTheArchiveHasItsFiles(t *testing.T) {
	h, src, out := rig.New(t), rig.NewLocal(t, "a/f", "b/f", "c"), rig.NewLocal(t)
	h.BackUpTree(src)
	get(t, h, out, archive.GetOptions{})
	out.Write("b/mine", rig.Random(100))

	for name, replacement := range map[string]string{"a": "a", "b": "b", "c": "c/f"} {
		src.Remove(name)
		src.Write(replacement, rig.Random(100))
	}
	h.BackUpTree(src)
	get(t, h, out, archive.GetOptions{})

	saved, _ := filepath.Glob(out.Path("b.replaced-*/mine"))
	if len(saved) != 1 {
		t.Fatal("a file that only the destination had is gone")
	}
	rig.Must(t, os.RemoveAll(filepath.Dir(saved[0])))
	out.Holds(src.Files)
}

func TestALargeFileNeverArrivesBeforeTheOneAheadOfIt(t *testing.T) {
	t.Run("a whole get", func(t *testing.T) { raceLargeFiles(t, false) })
	t.Run("an interrupted one", func(t *testing.T) { raceLargeFiles(t, true) })
}

func raceLargeFiles(t *testing.T, interrupted bool) {
	const size = 4 << 20

	h, dest := rig.New(t), t.TempDir()
	h.Store("a", size)
	h.Synced()
	shards, err := filepath.Glob(h.URLs[0] + "/data/*/*")
	if err != nil || len(shards) == 0 {
		t.Fatalf("found no shard of the first file: %v", err)
	}
	h.Store("b", size)
	h.Synced()
	h.Open()

	ctx, interrupt := context.WithCancel(h.Ctx)
	defer interrupt()

	// The first file comes only when the second has had time to overtake it.
	var overtaken atomic.Bool
	hold := sync.OnceFunc(func() {
		time.Sleep(time.Second)
		overtaken.Store(rig.Err(os.Stat(dest+"/b")) == nil)
		if interrupted {
			interrupt()
		}
	})
	h.Trouble(faults.Only(faults.Get, "data/", func(ctx context.Context, _ faults.Op, name string) error {
		if slices.ContainsFunc(shards, func(shard string) bool { return filepath.Base(shard)[:16] == filepath.Base(name)[:16] }) {
			hold()
		}
		return ctx.Err()
	}), 1, 2, 3, 4)

	if _, err := h.Get(ctx, "/", dest, archive.GetOptions{}); (err != nil) != interrupted {
		t.Errorf("get ended with %v", err)
	}
	if overtaken.Load() || (rig.Err(os.Stat(dest+"/a")) != nil && rig.Err(os.Stat(dest+"/b")) == nil) {
		t.Error("the second file was there before the first")
	}
}
