package commit_test

import (
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

func TestAnUnchangedPutEndsTheCopiesOfARecoveredHome(t *testing.T) {
	h, source := rig.New(t), rig.NewLocal(t, "a")
	put := func(h *rig.Home) error { return rig.Err(h.Put(h.Ctx, source.Dir, "in", archive.PutOptions{})) }
	rig.Must(t, put(h))

	h.RecoverHere()
	clone := h.Clone()
	rig.Must(t, put(h))

	first := h.State().Commit
	if rig.Must(t, put(h)); h.State().Commit != first {
		t.Error("a second unchanged put has made a commit")
	}

	clone.Open()
	rig.WantError(t, put(clone), archive.ErrReadOnly)
}
