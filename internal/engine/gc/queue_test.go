package gc_test

import (
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

// stuck returns a home whose servers are full, and whose spool cannot drain.
func stuck(t *testing.T) (*rig.Home, rig.Files) {
	h := rig.New(t)
	files := rig.Files{"photos/old": h.Store("photos/old", 400_000)}
	h.Synced()

	h.Fill()
	files["new"] = h.Store("new", 200_000)
	rig.WantError(t, h.TrySync(), nil, "`fmsrfs gc --keep 0`")
	return h, files
}

func TestAFullServerStillCounts(t *testing.T) {
	h, _ := stuck(t)
	if status := h.State(); status.CanLose != 2 || status.Servers[0].State != "ok" || !status.Servers[0].Full {
		t.Errorf("got %+v", status)
	}
}

func TestARemovalBehindAStuckSpoolMakesRoom(t *testing.T) {
	h, files := stuck(t)
	h.Store("dead", 900_000)
	h.Remove("photos/old", "dead")
	delete(files, "photos/old")

	rig.Must(t, rig.Err(h.GC(h.Ctx, archive.GCOptions{})))
	h.Open()
	h.Synced()
	h.Follower().Holds(files)
}

func TestARemovalMakesRoomEvenIfTheSpoolCannotBeSquashed(t *testing.T) {
	h, _ := stuck(t)
	h.Spoil("*.segment", "")
	h.Open()
	h.Remove("photos/old")

	if result, err := h.GC(h.Ctx, archive.GCOptions{}); err != nil || result.BytesFreed < 400_000 {
		t.Fatalf("got %+v, %v", result, err)
	}
	rig.WantError(t, h.TrySync(), archive.ErrLost, `"new"`)
	h.Remove("photos")
}

func TestTheServersKeepAFileUntilTheyHaveItsSuccessor(t *testing.T) {
	for name, replace := range map[string]func(h *rig.Home, old []byte){
		"at its path": func(h *rig.Home, _ []byte) { h.Store("photos/old", 100) },
		"as a copy":   func(h *rig.Home, old []byte) { h.Append("elsewhere", old) },
	} {
		t.Run(name, func(t *testing.T) {
			h, files := stuck(t)
			h.Remove("photos/old", "photos")
			replace(h, files["photos/old"])

			rig.Must(t, rig.Err(h.GC(h.Ctx, archive.GCOptions{})))
			h.Follower().Holds(rig.Files{"photos/old": files["photos/old"]})
		})
	}
}
