package rescue

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// MergeForks takes in the files of the commits that were seen beside this home's own.
// It only adds: where a name has other content, the fork's file goes beside it.
func (r *Rescuer) MergeForks(ctx context.Context) (all Outcome, err error) {
	for {
		forks, err := r.Forks()
		if err != nil || len(forks) == 0 {
			return all, err
		}

		outcome, err := r.merge(ctx, forks[0])
		if err != nil {
			return all, fmt.Errorf("taking in the fork at %s: %w", forks[0].Object.Name, err)
		}

		r.Logger.Warnf("the log is forked: another home wrote commit %d, which this one never saw; %s", forks[0].Number, outcome)
		all.Added, all.Lost = append(all.Added, outcome.Added...), append(all.Lost, outcome.Lost...)
	}
}

func (o Outcome) String() string {
	if len(o.Added) == 0 {
		return "it had no file that the archive lacks"
	}
	return fmt.Sprintf("its files were added: %s, such as %q", units.Count(len(o.Added), "file"), o.Added[0])
}

func (r *Rescuer) merge(ctx context.Context, tip catalog.Commit) (Outcome, error) {
	line, whole, err := r.lineOf(ctx, tip)
	if err != nil {
		return Outcome{}, err
	}

	from := source{changes: make(map[string]catalog.Change), sealed: func(blob.ID) []byte { return nil }}

	// After a gc on the other side, only its checkpoint has the earlier changes.
	if oldest := line[0]; !whole && oldest.Number <= tip.Checkpoint.Number+1 && tip.Checkpoint.Number != 0 {
		err := r.Log.LoadCheckpoint(ctx, tip.Checkpoint, func(versions []catalog.Version) {
			for _, v := range versions {
				if v.Until == 0 {
					from.changes[v.Key] = catalog.Change{Key: v.Key, Value: v.Value}
				}
			}
		})
		if whole = err == nil; !whole && !catalog.IsBad(err) {
			return Outcome{}, err
		}
	}

	var marks []catalog.Change
	for _, c := range line {
		from.addCommit(c)
		marks = append(marks, catalog.Change{Key: catalog.MergedKey(c.Hash)})
	}

	if err := r.adopt(from, func(record segment.Record) bool { return r.isWorthHaving(ctx, record) }); err != nil {
		return Outcome{}, err
	}

	damage, loss := new(local.Remains), health.Notice{Cause: "a part of what another home had committed was gone from the servers"}
	if !whole {
		damage.Gaps++
	}
	outcome, err := r.graft(ctx, &graft{source: from}, line[0].Number-1, loss, damage)
	if err = cmp.Or(err, ctx.Err()); err != nil {
		return outcome, err
	}
	return outcome, r.apply(marks, func(*local.Update, catalog.Change) bool { return true })
}

// lineOf returns the commits that lead to a tip and are not known here, the oldest first. They
// are whole if they go back to one that is.
func (r *Rescuer) lineOf(ctx context.Context, tip catalog.Commit) (line []catalog.Commit, whole bool, err error) {
	defer func() { slices.Reverse(line) }()

	for c := tip; ; {
		line = append(line, c)
		if known, err := r.KnowsParent(c); err != nil || known {
			return line, known, err
		}

		parent, err := r.Log.Parent(ctx, c)
		if catalog.IsBad(err) {
			return line, false, nil
		} else if err != nil {
			return nil, false, err
		}

		if known, err := r.IsKnown(parent); err != nil || known {
			return line, known, err
		}
		c = parent
	}
}

// isWorthHaving reports whether a fork's segment can be read, or might once a server is
// back. If the archive has it too, the fork must have rebuilt more of it.
func (r *Rescuer) isWorthHaving(ctx context.Context, theirs segment.Record) bool {
	ours, err := r.Spool.Segment(theirs.ID)
	if err != nil {
		return r.possibleShards(ctx, theirs) >= r.Shape.Need
	}
	return !ours.SameShards(theirs) && r.possibleShards(ctx, theirs) > r.possibleShards(ctx, ours)
}

func (r *Rescuer) possibleShards(ctx context.Context, record segment.Record) (count int) {
	for server := range record.Params.Servers {
		away := !r.Pool.Usable().Has(server) && !record.Missing.Has(server)
		if away || !catalog.IsBad(r.Cluster.CheckPresence(ctx, record, server)) {
			count++
		}
	}
	return count
}
