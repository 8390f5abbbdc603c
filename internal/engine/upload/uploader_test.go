package upload_test

import (
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

func TestNoCommitNamesASegmentThatTooFewServersHave(t *testing.T) {
	h := rig.New(t)
	h.Trouble(faults.Only(faults.Put, "data/", faults.Fail(faults.ErrInjected)), 3, 4)
	want := rig.Files{"f": h.Store("f", 3*rig.SegmentSize)}

	rig.WantError(t, h.TrySync(), nil, "stays in the spool", "server 3", "server 4")
	if got, _ := h.Follower().Read("f"); len(got) > 0 {
		t.Errorf("the servers show %d bytes", len(got))
	}

	h.Trouble(nil, 3)
	rig.WantError(t, h.TrySync(), archive.ErrDegraded, "server 4")
	h.Back()
	h.Synced()

	h.Away(1, 2)
	h.Follower().Holds(want)
}
