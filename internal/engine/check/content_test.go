package check_test

import (
	"os"
	"slices"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

// bridged has three present shards of (6,4), and on server 4 one from before a repair.
func bridged(t *testing.T) (*rig.Home, rig.Files) {
	h := rig.NewWith(t, 6, archive.InitOptions{Need: 4})
	want := rig.Files{"f": h.Store("f", 200_000)}
	h.Synced()

	restore := h.BackUp(4)
	h.Erase("data/*/*", 4)
	rig.Must(t, h.Rebuild(4))
	restore()
	h.Erase("data/*/*", 5, 6)
	h.Open()
	return h, want
}

func TestAShardFromBeforeARepairSavesTheFile(t *testing.T) {
	for name, first := range map[string]func(h *rig.Home){
		"a repair": func(*rig.Home) {},
		"a check": func(h *rig.Home) {
			rig.WantError(t, rig.Err(h.Check(h.Ctx, archive.CheckOptions{})), archive.ErrDegraded)
		},
		"a sync with two servers wiped": func(h *rig.Home) {
			h.Erase("*", 5, 6)
			rig.WantError(t, h.TrySync(), archive.ErrDegraded)
		},
		// These may end with a warning, but must keep that shard.
		"a gc":   func(h *rig.Home) { _, _ = h.GC(h.Ctx, archive.GCOptions{}) },
		"a move": func(h *rig.Home) { _ = h.Move(false, 4) },
	} {
		t.Log(name, "comes first")
		h, want := bridged(t)
		first(h)
		h.Follower().Holds(want)

		rig.Must(t, h.Rebuild(4, 5, 6))
		h.Erase("data/*/*", 1, 2)
		h.Follower().Holds(want)
	}
}

func TestADamagedOlderShardSavesWhatItCan(t *testing.T) {
	h := rig.NewWith(t, 6, archive.InitOptions{Need: 4})
	h.Store("early", 20_000)
	h.Store("spacer", 40_000)
	h.Store("late", 200_000)
	h.Synced()

	// Only the rows of the last file go, and the parities.
	for _, name := range h.Objects(4, "data/*/*") {
		shard, err := os.ReadFile(name)
		rig.Must(t, err)
		clear(shard[len(shard)/4 : len(shard)/2])
		rig.Must(t, os.WriteFile(name, shard, 0o600))
	}
	restore := h.BackUp(4)
	h.Erase("data/*/*", 4)
	rig.Must(t, h.Rebuild(4))
	restore()
	h.Erase("data/*/*", 5, 6)

	if result, _ := h.Check(h.Ctx, archive.CheckOptions{Full: true}); !slices.Equal(result.LostFiles, []string{"late"}) {
		t.Errorf("lost are %q", result.LostFiles)
	}
}

func TestSizesOnTheServersAreCoarse(t *testing.T) {
	h := rig.New(t)
	for i, size := range []int{1, 700, 9000} {
		h.Store(string(rune('a'+i)), size)
		h.Synced()
	}

	for _, name := range h.Objects(1, "log/*") {
		if info, err := os.Stat(name); err != nil || info.Size()%256 != 0 {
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
