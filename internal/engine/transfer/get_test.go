package transfer_test

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

func TestAFileThatIsRewrittenDuringAGetIsNeverAMixture(t *testing.T) {
	h := rig.New(t)
	h.Store("a", 100)
	old := h.Store("b", 300_000)
	h.Synced()
	h.Open()

	n, err := h.Tree.Resolve("b")
	rig.Must(t, err)
	h.Trouble(faults.Only(faults.Get, "data/", faults.First(1, func(context.Context, faults.Op, string) error {
		return rig.Err(h.Tree.SetAttrs(h.Ctx, n.Number, tree.Attrs{Size: new(int64(10))}))
	})), 1, 2, 3, 4)

	dest := t.TempDir()
	result, err := h.Get(h.Ctx, "/", dest, archive.GetOptions{})
	got, readErr := os.ReadFile(dest + "/b")

	if complained := err != nil && len(result.Failed) == 1 && readErr != nil; !complained && !bytes.Equal(got, old) && !bytes.Equal(got, old[:10]) {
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
