package rescue_test

import (
	"bytes"
	"errors"
	"fmt"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// forked returns two copies of a home of six servers. The first has gone on with the first three,
// in a directory whose inode has the number that the second will give its own. The second has
// the other three.
func forked(t *testing.T) (first, second *rig.Home, files rig.Files) {
	first = rig.NewWith(t, 6, archive.InitOptions{Need: 2})
	files = rig.Files{"shared": first.Store("shared", 100)}
	first.Synced()
	second = first.Clone()

	first.Away(4, 5, 6)
	for i := range 5 {
		name := fmt.Sprintf("taxes/%d", i)
		files[name] = first.Store(name, 100)
		rig.WantError(t, first.TrySync(), archive.ErrDegraded)
	}
	first.Stop()

	first.Back()
	first.Away(1, 2, 3)
	second.Open()
	return first, second, files
}

func commit(t *testing.T, h *rig.Home) {
	t.Helper()
	rig.WantError(t, h.TrySync(), archive.ErrDegraded)
}

func TestAForkKeepsItsMetadataAndTheVersionsOfItsSnapshots(t *testing.T) {
	first, second, files := forked(t)

	files["proj/f.rescued"] = second.Store("proj/f", 100)
	rig.WantError(t, rig.Err(second.CreateSnapshot(second.Ctx, "s")), archive.ErrDegraded)
	second.Remove("proj/f")
	files["proj/f"] = second.Store("proj/f", 100)

	shared, err := second.Tree.Resolve("shared")
	rig.Must(t, errors.Join(err, rig.Err(second.Tree.SetAttrs(second.Ctx, shared.Number, tree.Attrs{Mode: new(uint32(0o600))}))))
	commit(t, second)
	second.Stop()

	first.Back()
	first.Open()
	_ = first.TrySync() // it merges, whatever is left to repair
	first.Holds(files)

	if shared, err = first.Tree.Resolve("shared"); err != nil || shared.Mode&0o777 != 0o600 {
		t.Errorf("the mode is %o: %v", shared.Mode, err)
	}
}

func TestPendingChangesOnTopOfALosingForkKeepTheirPlace(t *testing.T) {
	_, second, files := forked(t)

	files["proj/log"] = second.Store("proj/log", 100)
	commit(t, second)
	files["other"] = second.Store("other", 100)
	commit(t, second)

	second.Away(4)
	files["proj/log"] = append(files["proj/log"], second.Store("proj/log", 100)...)
	files["proj/copy"] = second.Append("proj/copy", files["other"])

	second.Stop()
	second.Back()
	second.RecoverHere()

	for name, want := range files {
		if got, err := second.Read(name); err != nil || !bytes.Equal(got, want) {
			t.Errorf("%s has %d other bytes: %v", name, len(got), err)
		}
	}
	if losses := second.State().Losses; losses != nil {
		t.Errorf("got %v", losses)
	}
}

func TestAMergeThatWaitsForRoomDoesNotStopGC(t *testing.T) {
	first, second, files := forked(t)
	files["theirs"] = second.Store("theirs", 100)
	commit(t, second)
	second.Stop()

	first.Back()
	first.Away(4, 5, 6)
	first.Open()
	first.Store("old", 300_000)
	commit(t, first)

	first.Stop()
	first.Back()
	first.Fill()
	first.Open()
	first.Store("big", 2_000_000)
	first.Remove("old", "big")

	_, _ = first.GC(first.Ctx, archive.GCOptions{}) // the servers that were away stay too full for the rest
	_ = first.TrySync()
	if first.Holds(files); first.State().PendingBytes != 0 {
		t.Error("the spool has not drained")
	}
}

func TestAForkIsRememberedAfterARepairHasHiddenIt(t *testing.T) {
	first, second, files := forked(t)
	files["theirs"] = second.Store("theirs", 100)
	commit(t, second)
	second.Stop()

	first.Back()
	first.Open()
	rig.Must(t, first.Rebuild(4, 5, 6))
	first.Stop()

	first.Open()
	first.Synced()
	first.Holds(files)
}
