package reshape_test

import (
	"context"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

func TestAReshapeKeepsHistoryAndNeedsLittleTrafficOrRoom(t *testing.T) {
	h, files := filled(t, 4, archive.InitOptions{})
	rig.Must(t, rig.Err(h.CreateSnapshot(h.Ctx, "before")))
	h.Remove("a")
	add(t, h, 2, archive.AddOptions{})
	h.Synced()

	wider, data, most := archive.ReshapeOptions{Width: 6, Need: 4}, h.State().DataBytes, h.Stored(1)+400<<10
	plan, err := h.PlanReshape(h.Ctx, wider)
	rig.Must(t, err)

	h.Trouble(faults.Only(faults.Put, "data/", func(context.Context, faults.Op, string) error {
		if h.Stored(1) > most {
			return cloudio.ErrFull
		}
		return nil
	}), 1)

	result, err := h.Reshape(h.Ctx, wider)
	if state := h.State(); err != nil || result.BytesRead > data*105/100 || plan.BytesRead > data || len(state.Layouts) != 1 || state.Layouts[0].Need != 4 {
		t.Fatalf("of %d: %+v, %+v, %v", data, result, state.Layouts, err)
	}

	h.Away(1, 2)
	h.Recovered(archive.RecoverOptions{URLs: h.URLs[2:], ReadOnly: true}).HoldsAt(archive.Point{Snapshot: "before"}, files)
}

func TestAnInterruptedReshapeIsAsSafeAsItsWeakerLayoutAndAnyHomeFinishesIt(t *testing.T) {
	h, files := filled(t, 4, archive.InitOptions{})
	add(t, h, 2, archive.AddOptions{})

	h.Trouble(faults.Only(faults.Put, "data/", faults.From(4, faults.Fail(faults.ErrInjected))), 6)
	rig.WantError(t, rig.Err(h.Reshape(h.Ctx, archive.ReshapeOptions{Width: 6, Need: 3, Code: "rs"})), nil, "`fmsrfs reshape` goes on")

	h.Back()
	other := h.Recovered(archive.RecoverOptions{URLs: h.URLs[:2]})
	if state := other.State(); len(state.Layouts) != 2 || state.Layouts[0].Segments == 0 || state.CanLose != 2 || state.Advice[0].Command != "reshape" {
		t.Fatalf("got %+v", state)
	}

	if result, err := other.Reshape(h.Ctx, archive.ReshapeOptions{}); err != nil || result.CanLose != 3 {
		t.Fatalf("got %+v, %v", result, err)
	}
	h.Away(1, 2, 3)
	other.Recovered(archive.RecoverOptions{URLs: h.URLs[3:], ReadOnly: true}).Holds(files)
}

func TestANarrowerLayoutNeedsConsentAndDoesWithoutADeadServer(t *testing.T) {
	h, files := filled(t, 4, archive.InitOptions{})
	h.Away(4)

	narrower := archive.ReshapeOptions{Width: 3}
	rig.WantError(t, rig.Err(h.Reshape(h.Ctx, narrower)), nil, "--yes")
	rig.WantError(t, rig.Err(h.Reshape(h.Ctx, archive.ReshapeOptions{Need: 1})), nil, "nothing was changed", "server 4")

	narrower.Lower = true
	rig.Must(t, rig.Err(h.Reshape(h.Ctx, narrower)))
	rig.Must(t, rig.Err(remove(h, 4)))

	h.Synced()
	h.Away(1)
	h.Recovered(archive.RecoverOptions{URLs: h.URLs[1:3], ReadOnly: true}).Holds(files)
}

func TestFullServersMakeWayForAWiderLayout(t *testing.T) {
	h, files := filled(t, 4, archive.InitOptions{})
	configure(t, h, func(number int, s *config.Server) { s.Capacity = h.Stored(number) + 100<<10 })

	rig.WantError(t, rig.Err(h.Reshape(h.Ctx, archive.ReshapeOptions{Need: 1})), cloudio.ErrFull, "does not fit")
	if state := h.State(); len(state.Layouts) != 1 || state.Need != 2 {
		t.Fatalf("got %+v", state)
	}

	add(t, h, 4, archive.AddOptions{})
	rig.Must(t, rig.Err(h.Reshape(h.Ctx, archive.ReshapeOptions{Width: 6, Need: 4})))
	h.Follower().Holds(files)
}

func TestARecoverCountsTheFormerNeedWhileTheLowerOneIsUnsent(t *testing.T) {
	h := rig.NewWith(t, 4, archive.InitOptions{Need: 3})
	h.Trouble(faults.Only(faults.Put, "log/", faults.Fail(faults.ErrInjected)), 1, 2, 3, 4)

	if _, err := h.Reshape(h.Ctx, archive.ReshapeOptions{Need: 1, Lower: true}); err == nil {
		t.Fatal("the commit was sent")
	}
	h.RecoverHere()

	if margin := h.State().CanLose; margin > 1 {
		t.Errorf("it can lose %d servers, though a recover needs three of four", margin)
	}
}
