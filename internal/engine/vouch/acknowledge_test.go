package vouch_test

import (
	"slices"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

func TestAcknowledgeRemovesOnlyWhatCannotBeRead(t *testing.T) {
	h := rig.New(t)
	want := rig.Files{"cached": h.Store("cached", 100)}
	h.Synced()
	h.Store("lost", 100)
	h.Synced()

	h.Open()
	rig.Must(t, rig.Err(h.Read("cached")))
	h.Erase("data", 1, 2, 3)
	rig.WantError(t, h.TrySync(), archive.ErrLost, "2 files")

	remove := archive.AcknowledgeOptions{Remove: true}
	h.Away(1)
	rig.WantError(t, rig.Err(h.Acknowledge(h.Ctx, remove)), nil, "server 1")
	h.Back()

	if result, err := h.Acknowledge(h.Ctx, remove); err != nil || !slices.Equal(result.Removed, []string{"lost"}) {
		t.Fatalf("got %+v, %v", result, err)
	}
	h.Synced()
	h.Follower().Holds(want)
}
