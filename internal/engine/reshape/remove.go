package reshape

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/repair"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// Remains is what a removed server's place still holds.
type Remains struct {
	Server int // its number
	URL    string
	// Listed is false if it could not be asked.
	Listed         bool
	Objects, Bytes int64
}

// Remove moves the shards of some servers onto the others, and then forgets those servers. It deletes
// nothing at their places. With force it gives up what only a server that does not answer may hold.
func (r *Reshaper) Remove(ctx context.Context, numbers []int, force bool) (Result, error) {
	if err := r.Spool.Refusal(); err != nil {
		return Result{}, err
	}

	set, err := r.serversOf(numbers, r.intent().Leaving)
	if err == nil && set != 0 {
		err = r.checkWidth(set, force)
	}
	if err != nil {
		return Result{}, err
	}

	return measured(ctx, func(ctx context.Context, result *Result) error {
		answered, err := r.prove(ctx)
		if err != nil {
			return err
		}

		roster := r.Pool.Roster()
		if away := roster.Staying() &^ set &^ answered; (roster.Staying()&^set&^away).Len() < roster.Layout.Servers && set != 0 {
			return fmt.Errorf("nothing was changed, because the shards need %d other servers: %w; bring that back, or remove it too",
				roster.Layout.Servers, r.Pool.Trouble(away))
		}

		groups, usable := r.Groups(), roster.Staying()&answered
		margin := func(among segment.ServerSet) int {
			return groups.BestMargin(among, roster.Layout.Servers, roster.Layout.Need)
		}
		if before, after := margin(usable), margin(usable&^set); after < before && !force {
			return fmt.Errorf("nothing was changed, because the shards would crowd into fewer groups, so that %d could be lost instead of %d; "+
				"first add a server or bring one back, or accept that with --force", after, before)
		}

		return errkind.First(
			func() error { return r.intend(func(i *intent) { i.Leaving = append(i.Leaving, numbers...) }) },
			func() error { return r.change(ctx, func(roster *catalog.Roster) { roster.Leaving |= set }) },
			func() error { return r.drain(ctx, set, force, result) },
			func() error { return r.intend(func(i *intent) { i.Leaving = nil }) })
	})
}

// Stay ends a removal that is unfinished. The shards that have moved stay where they are.
func (r *Reshaper) Stay(ctx context.Context, numbers []int) error {
	set, err := r.serversOf(numbers, nil)
	if err != nil {
		return err
	}

	if _, err := r.prove(ctx); err != nil {
		return err
	}
	return r.change(ctx, func(roster *catalog.Roster) { roster.Leaving &^= set })
}

// serversOf passes over the servers in begun that are gone.
func (r *Reshaper) serversOf(numbers, begun []int) (set segment.ServerSet, err error) {
	if len(numbers) == 0 {
		return 0, errkind.Invalidf("give the number of each server")
	}

	for i, number := range numbers {
		switch server, found := r.Pool.Roster().Find(number); {
		case slices.Contains(numbers[:i], number):
			return 0, errkind.Invalidf("server %d is named twice; name it once", number)
		case found:
			set = set.With(server)
		case !slices.Contains(begun, number):
			return 0, errkind.Invalidf("there is no server %d; this archive has %s", number, r.named(r.Pool.All()))
		}
	}
	return set, nil
}

// checkWidth refuses to leave fewer servers than some segment has shards.
func (r *Reshaper) checkWidth(set segment.ServerSet, force bool) error {
	roster := r.Pool.Roster()
	left := (roster.Staying() &^ set).Len()
	if left < roster.Layout.Servers {
		return errkind.Invalidf("each segment goes to %d servers, and only %d would stay; first run `fmsrfs server add URL`, or `fmsrfs reshape` with a smaller --width",
			roster.Layout.Servers, left)
	}

	tally, err := r.Index.Tally()
	if err != nil || force {
		return err
	}

	if wide := tally.Where(func(s local.Spread) bool { return s.Layout.Servers > left }); wide.Segments > 0 {
		return fmt.Errorf("%s would have more shards than there are servers; first run `fmsrfs reshape`", units.Count(wide.Segments, "segment"))
	}
	return nil
}

// drain empties servers that are leaving, and forgets them.
func (r *Reshaper) drain(ctx context.Context, set segment.ServerSet, force bool, result *Result) error {
	if set == 0 {
		return nil
	}

	err := errkind.First(
		func() error { return r.MergeForks(ctx) },
		func() error { return r.shift(ctx, "move", r.newChooser(set), force, result) },
		func() error { return r.complete(ctx, r.Pool.Roster().Staying()) },
		func() error { return r.forget(ctx, set, result) })
	if err != nil && ctx.Err() == nil && r.Pool.All()&set != 0 {
		return fmt.Errorf("the removal is unfinished: %w; run it again to go on, or with --cancel to keep %s", err, r.named(set))
	}
	return err
}

func (r *Reshaper) shift(ctx context.Context, stage string, choose repair.Chooser, force bool, result *Result) error {
	shifted, err := r.Repairer.Shift(ctx, stage, choose, force)
	result.Shifted += shifted.Segments
	return err
}

// forget is a deletion in all but name, so it takes as much proof.
func (r *Reshaper) forget(ctx context.Context, set segment.ServerSet, result *Result) error {
	if err := r.proveEmpty(ctx, set); err != nil {
		return err
	}

	left := r.remainsOf(ctx, set)
	defer r.Pool.Dismiss()

	if err := r.change(ctx, func(roster *catalog.Roster) { *roster = roster.Without(set) }); err != nil {
		return err
	}
	result.Left = append(result.Left, left...)

	return errors.Join(r.Repairer.Farewell(ctx, set), r.Ledger.Forget(set))
}

func (r *Reshaper) proveEmpty(ctx context.Context, set segment.ServerSet) error {
	if err := r.Index.Verify(); err != nil {
		return home.WithRecoveryHint(err)
	}

	// A rescued segment's record may still be pending.
	var held int
	err := r.Spool.EachSegment(segment.ID{}, func(record segment.Record) error {
		if record.Holders()&set != 0 {
			held++
		}
		return ctx.Err()
	})
	if err != nil || held > 0 {
		return cmp.Or(err, fmt.Errorf("%s could not be moved", units.Count(held, "segment")))
	}

	proof, err := r.Look(ctx, r.Pool.All(), r.Pool.Usable())
	if err != nil {
		return err
	}

	forks, err := r.Forks()
	others := r.Pool.All() &^ set
	whole := proof.Holding & others &^ r.Ledger.WithGaps(proof.Holding)
	switch {
	case err != nil:
		return err
	case len(forks) > 0:
		return errors.New("the log is forked; run `fmsrfs sync`")
	case whole.Len() <= max(r.Pool.Quorum(), others.Len()-r.Pool.Quorum()):
		return fmt.Errorf("too few of the others have the whole catalog: %w", r.Pool.Trouble(others&^whole))
	default:
		return nil
	}
}

func (r *Reshaper) remainsOf(ctx context.Context, set segment.ServerSet) (all []Remains) {
	for _, i := range set.Indexes() {
		server := r.Pool.Servers[i]
		left := Remains{Server: server.Number(), URL: server.URL()}

		left.Listed = server.Condition().Usable() && server.List(ctx, "", func(o cloudio.Object) error {
			left.Objects, left.Bytes = left.Objects+1, left.Bytes+o.Size
			return nil
		}) == nil
		all = append(all, left)
	}
	return all
}
