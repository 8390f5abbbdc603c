package check_test

import (
	"os"
	"slices"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

func TestAShardFromBeforeARepairSavesTheFile(t *testing.T) {
	for _, checkFirst := range []bool{false, true} {
		h := rig.NewWith(t, 6, archive.InitOptions{Need: 4})
		want := rig.Files{"f": h.Store("f", 200_000)}
		h.Synced()

		restore := h.BackUp(4)
		h.Erase("data/*/*", 4)
		rig.Must(t, h.Rebuild(4))
		restore()
		h.Erase("data/*/*", 5, 6)
		h.Follower().Holds(want)

		if h.Open(); checkFirst {
			rig.WantError(t, rig.Err(h.Check(h.Ctx, archive.CheckOptions{})), archive.ErrDegraded)
			_, _ = h.GC(h.Ctx, archive.GCOptions{}) // it may refuse, but must keep that shard
		}

		rig.Must(t, h.Rebuild(4, 5, 6))
		h.Erase("data/*/*", 1, 2)
		h.Follower().Holds(want)
	}
}

func TestSizesOnTheServersAreCoarse(t *testing.T) {
	h := rig.New(t)
	for i, size := range []int{1, 700, 9000} {
		h.Store(string(rune('a'+i)), size)
		h.Synced()
	}

	for _, name := range h.Objects(1, "log/*") {
		if info, err := os.Stat(name); err != nil || info.Size()%1024 != 0 {
			t.Errorf("%s: %v, %v", name, info, err)
		}
	}

	history, err := h.History(h.Ctx)
	rig.Must(t, err)
	if data := h.State().DataBytes; data != 3*16<<10 || slices.ContainsFunc(history, func(c archive.Commit) bool { return c.Bytes%(16<<10) != 0 }) {
		t.Errorf("%d bytes in segments, after %+v", data, history)
	}

	// Padding is nothing to collect.
	if result, err := h.GC(h.Ctx, archive.GCOptions{}); err != nil || result.RepackedSegments != 0 {
		t.Errorf("got %+v, %v", result, err)
	}
}
