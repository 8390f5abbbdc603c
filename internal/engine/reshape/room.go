package reshape

import (
	"context"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// checkRoom refuses a layout in which the data would not fit, as far as the servers' sizes are known.
func (r *Reshaper) checkRoom(ctx context.Context, o Options) error {
	plan, err := r.Plan(ctx, o)
	if err != nil || plan.Overfull == 0 {
		return err
	}
	return errkind.Errorf(cloudio.ErrFull, "nothing was changed, because that layout does not fit on %s; run `fmsrfs gc`, or `fmsrfs server add URL`", r.named(plan.Overfull))
}

// makeWay moves shards off full servers, if too few have room for the first segments of a layout.
// Those are written before any old one goes.
func (r *Reshaper) makeWay(ctx context.Context, layout catalog.Shape, result *Result) error {
	tally, err := r.Index.Tally()
	if err != nil {
		return err
	}

	wanted := r.Pool.Roster()
	wanted.Layout, wanted.Extended = layout, true
	if tally.Where(func(s local.Spread) bool { return s.IsOutdated(wanted) }).Segments == 0 {
		return nil
	}

	// full is the servers without room for some shards, unless enough others have it.
	full := func(shards int64) (set segment.ServerSet) {
		survey, size := r.Pool.Survey(1), shards*min(tally.StoredBytes, r.Pool.SegmentSize(wanted))/int64(layout.Need)
		for _, server := range wanted.Staying().Indexes() {
			if survey.Servers[server].Room < size {
				set = set.With(server)
			}
		}

		if (wanted.Staying() &^ set).Len() >= layout.Servers {
			return 0
		}
		return set
	}

	if full(parallelCopies+1) == 0 {
		return nil
	}
	if err := r.balance(ctx, result); err != nil {
		return err
	}

	if set := full(1); set != 0 && layout != r.Pool.Roster().Layout {
		return errkind.Errorf(cloudio.ErrFull, "the layout stays, because there is no room to begin on %s; run `fmsrfs gc`, or `fmsrfs server add URL`", r.named(set))
	}
	return nil
}

func (r *Reshaper) balance(ctx context.Context, result *Result) error {
	balancer, err := r.newBalancer()
	if err != nil {
		return err
	}
	return r.shift(ctx, "balance", balancer, false, result)
}
