package commit_test

import (
	"bytes"
	"context"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

func TestAHomeFromABackupChangesNothing(t *testing.T) {
	h := rig.New(t)
	want := rig.Files{"old": h.Store("old", 100)}
	h.Synced()
	stale := h.Clone()

	// The commit that the stale home would look for is then gone.
	want["new"] = h.Store("new", 100)
	h.Synced()
	for range 2 {
		h.Store("dead", 100)
		h.Remove("dead")
		rig.Must(t, rig.Err(h.GC(h.Ctx, archive.GCOptions{})))
	}

	h.Trouble(func(_ context.Context, op faults.Op, name string) error {
		if op == faults.Put || op == faults.Delete {
			t.Errorf("%s %s", op, name)
		}
		return nil
	}, 1, 2, 3, 4)

	stale.Open()
	rig.WantError(t, rig.Err(stale.Check(h.Ctx, archive.CheckOptions{Repair: true})), archive.ErrReadOnly, "`fmsrfs recover`")
	rig.WantError(t, rig.Err(stale.GC(h.Ctx, archive.GCOptions{})), archive.ErrReadOnly)
	rig.WantError(t, stale.Rebuild(1), archive.ErrReadOnly)
	h.Follower().Holds(want)
}

func TestOfTwoClonesThatCommitAtOnceOneAtMostSucceeds(t *testing.T) {
	h := rig.New(t)
	twin := h.Clone()
	twin.Open()
	want := rig.Files{"a": h.Store("a", 100), "b": twin.Store("b", 100)}

	other := make(chan error)
	go func() { other <- twin.TrySync() }()
	if first, second := h.TrySync(), <-other; first == nil && second == nil {
		t.Fatal("both were told that their commit is the archive's")
	}

	for _, home := range []*rig.Home{twin, h} {
		home.RecoverHere()
		home.Synced()
	}
	h.Follower().Holds(want)
}

func TestAForkStopsNoRecoverAndLosesNoFile(t *testing.T) {
	h := rig.NewWith(t, 6, archive.InitOptions{Need: 2})
	twin := h.Clone()

	h.Away(4, 5, 6)
	want := rig.Files{"left": h.Store("left", 100), "both": h.Store("both", 100)}
	rig.WantError(t, h.TrySync(), archive.ErrDegraded)
	h.Stop()

	h.Back()
	h.Away(1, 2, 3)
	twin.Open()
	want["right"], want["both.rescued"] = twin.Store("right", 100), twin.Store("both", 100)
	rig.WantError(t, twin.TrySync(), archive.ErrDegraded)
	twin.Stop()

	h.Back()
	next := h.Recovered(archive.RecoverOptions{})
	next.Synced()

	if got, _ := next.Read("both"); !bytes.Equal(got, want["both"]) { // either side may be followed
		want["both"], want["both.rescued"] = want["both.rescued"], want["both"]
	}
	next.Follower().Holds(want)
}

func TestAClaimThatIsLostEverywhereIsMadeAgain(t *testing.T) {
	old := rig.New(t)
	next := old.Recovered(archive.RecoverOptions{})

	next.Erase(catalog.ClaimName(2), 1, 2, 3, 4)
	next.Store("f", 100)
	next.Synced()
	rig.WantError(t, old.TrySync(), archive.ErrReadOnly)
}

func TestAFollowerFollowsAMovedServerPastAGC(t *testing.T) {
	h := rig.New(t)
	h.Store("f", 100)
	h.Synced()
	follower := h.Follower()
	follower.Stop()

	rig.Must(t, h.Move(false, 1))
	h.Remove("f")
	want := rig.Files{"f": h.Store("f", 100)}
	rig.Must(t, rig.Err(h.GC(h.Ctx, archive.GCOptions{})))

	follower.Open()
	follower.Synced()
	follower.Holds(want)
	if url := follower.State().Servers[0].URL; url != h.URLs[0] {
		t.Errorf("server 1 is at %s", url)
	}
}
