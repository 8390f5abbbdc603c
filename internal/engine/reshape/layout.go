package reshape

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// Options name another layout. A zero field stays as it is.
type Options struct {
	Width, Need int
	Code        string
	// Lower accepts a layout that outlasts fewer failures.
	Lower bool
}

func (o Options) isZero() bool { return o.Width == 0 && o.Need == 0 && o.Code == "" }

func (r *Reshaper) layoutOf(o Options) (layout catalog.Shape, err error) {
	roster := r.Pool.Roster()
	layout = catalog.Shape{Code: roster.Layout.Code, Servers: cmp.Or(o.Width, roster.Layout.Servers), Need: cmp.Or(o.Need, roster.Layout.Need)}

	if o.Code != "" {
		layout.Code, err = coding.ParseKind(o.Code)
	}
	if err = cmp.Or(err, layout.Validate()); err != nil {
		return layout, errkind.Invalidf("%v", err)
	}

	if staying := roster.Staying().Len(); layout.Servers > staying {
		return layout, errkind.Invalidf("a width of %d takes as many servers, and the archive has %d; first run `fmsrfs server add URL`", layout.Servers, staying)
	}
	return layout, nil
}

// Reshape gives all kept data a layout, and finishes any earlier change. Without options it also
// balances the servers.
func (r *Reshaper) Reshape(ctx context.Context, o Options) (Result, error) {
	if err := r.Spool.Refusal(); err != nil {
		return Result{}, err
	}

	layout, err := r.layoutOf(o)
	if err != nil {
		return Result{}, err
	}

	if before, after := r.margins(layout); after < before && !o.Lower {
		return Result{}, fmt.Errorf("nothing was changed, because the archive would outlast the loss of %s, and now outlasts %d; accept that with --yes",
			units.Count(after, "server"), before)
	}

	return measured(ctx, func(ctx context.Context, result *Result) error {
		former := r.Pool.Roster().Layout
		if err := r.begin(ctx, o, layout, result); err != nil {
			return err
		}

		err := r.finish(ctx, o.isZero(), result)
		switch {
		case err == nil || ctx.Err() != nil || errors.Is(err, segment.ErrLost):
			return err
		case layout != former:
			return fmt.Errorf("the reshape is unfinished: %w; `fmsrfs reshape` goes on, and with --width %d --need %d --code %s it goes back",
				err, former.Servers, former.Need, former.Code)
		default:
			return fmt.Errorf("the reshape is unfinished: %w; `fmsrfs reshape` goes on", err)
		}
	})
}

func (r *Reshaper) begin(ctx context.Context, o Options, layout catalog.Shape, result *Result) error {
	// Too few may be left for the present quorum, and enough for the new one.
	answered, err := r.prove(ctx)
	if err != nil {
		return err
	}

	roster := r.Pool.Roster()
	if staying := roster.Staying(); layout != roster.Layout && (staying&answered).Len() < layout.Servers {
		return fmt.Errorf("nothing was changed, because a width of %d takes as many servers: %w; bring that back, or repair it",
			layout.Servers, r.Pool.Trouble(staying&^answered))
	}

	if layout != roster.Layout {
		if err := r.checkRoom(ctx, o); err != nil {
			return err
		}
	}
	if err := r.makeWay(ctx, layout, result); err != nil {
		return err
	}

	return r.change(ctx, func(roster *catalog.Roster) { roster.Layout, roster.Quorum = layout, min(roster.Quorum, layout.Need) })
}

// finish recodes first: that takes most shards off the servers that are leaving, and places them well.
func (r *Reshaper) finish(ctx context.Context, balance bool, result *Result) error {
	recoded := r.recode(ctx, result)
	if recoded != nil && !errors.Is(recoded, segment.ErrLost) {
		return recoded
	}

	return cmp.Or(errkind.First(
		func() error { return r.raiseQuorum(ctx) },
		func() error { return r.drain(ctx, r.Pool.Roster().Leaving, false, result) },
		func() error {
			if !balance {
				return nil
			}

			return r.balance(ctx, result)
		},
		func() error {
			// It needs every server, and status goes on asking for it.
			if r.Pool.Usable() != r.Pool.All() {
				return nil
			}
			return r.sweep(ctx)
		}), recoded)
}

// raiseQuorum waits for the last segment that fewer servers give back, since those must be enough for a recover.
func (r *Reshaper) raiseQuorum(ctx context.Context) error {
	tally, err := r.Index.Tally()
	if err != nil {
		return err
	}

	return r.change(ctx, func(roster *catalog.Roster) {
		roster.Quorum = roster.Layout.Need
		for spread := range tally.Spreads {
			roster.Quorum = min(roster.Quorum, spread.Layout.Need)
		}
	})
}

// margins returns how many failures a segment outlasts that is placed well, now and with another layout.
func (r *Reshaper) margins(layout catalog.Shape) (before, after int) {
	roster, groups := r.Pool.Roster(), r.Groups()
	best := func(l catalog.Shape) int { return groups.BestMargin(roster.Staying(), l.Servers, l.Need) }
	return best(roster.Layout), best(layout)
}
