package scrub

import (
	"context"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/flow"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

const (
	trailTick = 500 * time.Millisecond
	// While its files are in use, a follower peeks this often, and takes a full look less often.
	busyPeek = 2 * time.Second
	busyLook = 10 * time.Second
	// An idle one saves up this many requests, for the commits that it finds.
	maxCredit = 200
)

// Trail keeps a follower up with the writer until ctx ends: closely while somebody uses its
// files, and otherwise within the budget.
func Trail(ctx context.Context, follower *commit.Follower, activity *tree.Activity, budget *Budget) {
	t := trail{follower: follower, peeked: time.Now()}
	var seen uint64

	for credit, pause := int64(maxCredit), budget.settings.PeekPause(); flow.Sleep(ctx, trailTick) == nil; {
		switch since, looks := time.Since(t.peeked), activity.Looks(); {
		case looks != seen && since >= busyPeek:
			seen, t.peeked = looks, time.Now()
			t.step(ctx, time.Since(t.looked) >= busyLook)
		case since >= pause:
			if credit, t.peeked = min(credit+1, maxCredit), time.Now(); credit > 0 {
				credit -= budget.spend(ctx, 1, func(ctx context.Context) { t.step(ctx, false) }).Requests
			}
		}
	}
}

type trail struct {
	follower       *commit.Follower
	peeked, looked time.Time
	failing        bool
}

func (t *trail) step(ctx context.Context, look bool) {
	if !look && !t.follower.Peek(ctx) {
		return
	}

	err := t.follower.CatchUp(ctx)
	if err != nil && !t.failing && ctx.Err() == nil {
		t.follower.Logger.WithError(err).Warn("cannot follow the archive")
	}
	t.looked, t.failing = time.Now(), err != nil
}
