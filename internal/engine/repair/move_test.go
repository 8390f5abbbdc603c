package repair_test

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

func TestFullServersCanBeMoved(t *testing.T) {
	h := rig.New(t)
	want := rig.Files{"old": h.Store("old", 100_000)}
	h.Synced()
	h.Fill()
	want["new"] = h.Store("new", 100_000)

	rig.Must(t, h.Move(false, 1, 2, 3, 4))
	h.Synced()
	h.Follower().Holds(want)
}

func TestAMoveKeepsAnUnreadablePlaceThatIsNeeded(t *testing.T) {
	h := rig.New(t)
	want := rig.Files{"f": h.Store("f", 100)}
	h.Synced()
	first := h.URLs

	h.Erase("data", 3, 4)
	h.Trouble(faults.Only(faults.Get, "data/", faults.Fail(faults.ErrInjected)), 2)
	rig.WantError(t, h.Move(false, 2), nil, "--force")
	if !slices.Equal(h.URLs, first) {
		t.Fatalf("the servers are now %q", h.URLs)
	}

	h.Back()
	rig.Must(t, h.Rebuild(3, 4))
	h.Synced()
	h.Follower().Holds(want)
}

func TestAMoveOntoAPartialCopyFillsIt(t *testing.T) {
	h := rig.New(t)
	want := rig.Files{"f": h.Store("f", 200_000)}
	h.Synced()

	copied := t.TempDir()
	rig.Must(t, os.CopyFS(copied, os.DirFS(h.URLs[0])))
	shard := h.Objects(1, "data/*/*")[0]
	rig.Must(t, os.Truncate(copied+strings.TrimPrefix(shard, h.URLs[0]), 100))
	rig.Must(t, rig.Err(h.Repair(h.Ctx, archive.RepairOptions{Servers: []archive.RepairTarget{{Server: 1, To: copied}}})))

	h.Away(3, 4)
	h.Recovered(archive.RecoverOptions{URLs: []string{copied, h.URLs[1]}, ReadOnly: true}).Holds(want)
}

func TestAServerFromABackupLosesTheFormerPassphrase(t *testing.T) {
	h := rig.NewWith(t, 4, archive.InitOptions{Passphrase: "one"})
	restore := h.BackUp(1)
	rig.Must(t, h.SetPassphrase(h.Ctx, "two"))

	restore()
	h.Synced()
	if keys := h.Objects(1, "keys/*"); len(keys) != 1 || filepath.Base(keys[0]) != filepath.Base(h.Objects(2, "keys/*")[0]) {
		t.Errorf("it has %q", keys)
	}
}

func TestTheNextSyncTellsTheOldPlacesOfAnInterruptedMove(t *testing.T) {
	h := rig.New(t)
	noted, targets := h.URLs, []archive.RepairTarget(nil)

	h.URLs = nil
	for i := range noted {
		h.URLs = append(h.URLs, t.TempDir())
		targets = append(targets, archive.RepairTarget{Server: i + 1, To: h.URLs[i]})
	}

	// Each new place takes the first commit, and then not the one that names it.
	h.Trouble(func(_ context.Context, op faults.Op, name string) error {
		if at, isCommit := catalog.ParseCommitName(name); isCommit && op == faults.Put && at.Number > 1 {
			return faults.ErrInjected
		}
		return nil
	}, 1, 2, 3, 4)
	rig.WantError(t, rig.Err(h.Repair(h.Ctx, archive.RepairOptions{Servers: targets})), nil, "unfinished")

	h.Back()
	h.Open()
	want := rig.Files{"f": h.Store("f", 100)}
	h.Synced()
	h.Recovered(archive.RecoverOptions{URLs: noted}).Holds(want)
}
