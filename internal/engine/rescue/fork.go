package rescue

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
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
	l, err := r.lineOf(ctx, tip)
	if err != nil {
		return Outcome{}, err
	}

	from, damage := newSource(nil), new(local.Remains)
	// After a gc on the other side, only its checkpoint has the earlier changes.
	if oldest := l.commits[0]; !l.whole && oldest.Number <= tip.Checkpoint.Number+1 && tip.Checkpoint.Number != 0 {
		if err := r.addCheckpoint(ctx, from, tip.Checkpoint, damage); err != nil {
			return Outcome{}, err
		}
	} else if !l.whole {
		damage.Gaps++
	}
	beforeLine := maps.Clone(from.changes)

	l.addTo(from, tip.Number)
	if err := r.Welcome(ctx, tip.Head, commit.DecodeGroups(from.changes[commit.GroupsKey].Value, tip.Roster.Last)); err != nil {
		return Outcome{}, err
	}
	if err := r.adoptFork(ctx, from); err != nil {
		return Outcome{}, err
	}

	base, loss := l.commits[0].Number-1, health.Notice{Cause: "a part of what another home had committed was gone from the servers"}
	outcome, err := r.graft(ctx, &graft{source: from}, base, loss, damage)

	// Its snapshots name commits of another line, and cannot stay. The versions in them can.
	for _, snapshot := range from.snapshots() {
		if err != nil || snapshot.Commit <= base {
			continue
		}
		r.Logger.Warnf("the other home's snapshot %q is not kept; its files are added where they differ", snapshot.Name)

		then := newSource(nil)
		maps.Copy(then.changes, beforeLine)
		l.addTo(then, snapshot.Commit)

		var more Outcome
		more, err = r.graft(ctx, &graft{source: then, earlier: true}, base, loss, new(local.Remains))
		outcome.Added, outcome.Lost = append(outcome.Added, more.Added...), append(outcome.Lost, more.Lost...)
	}
	if err = cmp.Or(err, ctx.Err()); err != nil {
		return outcome, err
	}

	var marks []catalog.Change
	for _, c := range l.commits[l.merged:] {
		marks = append(marks, catalog.Change{Key: catalog.MergedKey(c.Hash)})
	}
	return outcome, r.apply(marks, func(*local.Update, catalog.Change) bool { return true })
}

func (r *Rescuer) adoptFork(ctx context.Context, from source) error {
	none := func(segment.ID) bool { return false }

	// No blob gives way to a copy that nobody has read: even a lost one may be on a disk that comes back.
	if err := r.adopt(from, func(record segment.Record) bool { return r.isWorthHaving(ctx, record) }, none); err != nil {
		return err
	}

	waiting, err := r.saveDoubles(ctx, from, none)
	if err != nil || len(waiting) == 0 {
		return err
	}

	var away segment.ServerSet
	for _, d := range waiting {
		away |= r.awayFrom(d)
	}
	if away == 0 {
		return errors.New("a server failed to give some of its data; try again")
	}
	return fmt.Errorf("some of its data needs %s; reconnect, or replace with `fmsrfs repair --server N --to URL`", units.Numbered("server", r.Pool.Numbers(away)))
}

// addCheckpoint adds the present rows of a fork's checkpoint. The versions that only its own
// snapshots have are a gap.
func (r *Rescuer) addCheckpoint(ctx context.Context, to source, checkpoint catalog.Checkpoint, damage *local.Remains) error {
	err := r.Log.LoadCheckpoint(ctx, checkpoint, func(versions []catalog.Version) {
		for _, v := range versions {
			if v.Until == 0 {
				to.changes[v.Key] = catalog.Change{Key: v.Key, Value: v.Value}
			}
		}
	})
	if catalog.IsBad(err) {
		damage.Gaps++
	} else if err != nil {
		return err
	}

	return r.Spool.View(func(rows local.Rows) error {
		for _, snapshot := range to.snapshots() {
			key := catalog.Key(catalog.PointPrefix, snapshot.Commit)
			if ours, _ := rows.Get(key); !bytes.Equal(ours, to.changes[key].Value) {
				damage.Gaps++
			}
		}
		return nil
	})
}

// line is the commits that lead to a fork's tip and are not in this home's history, the oldest first.
type line struct {
	commits []catalog.Commit
	// The first merged of them were taken in before. The numbers of their inodes still mean
	// other files than this home's.
	merged int
	// whole means that they go back to a commit that is known here.
	whole bool
}

func (l line) addTo(s source, through uint64) {
	for i, c := range l.commits {
		if c.Number <= through {
			s.addCommit(c, i < l.merged)
		}
	}
}

func (r *Rescuer) lineOf(ctx context.Context, tip catalog.Commit) (l line, err error) {
	defer func() { slices.Reverse(l.commits) }()

	for c := tip; ; {
		if l.commits = append(l.commits, c); l.whole {
			l.merged++
		}
		if hash, found := r.Index.HashOf(c.Number - 1); found && hash == c.Parent {
			l.whole = true
			return l, nil
		}
		if merged, err := r.IsMerged(c.Parent); err != nil {
			return l, err
		} else if merged {
			l.whole = true
		}

		parent, err := r.Log.Parent(ctx, c)
		if catalog.IsBad(err) {
			return l, nil
		} else if err != nil {
			return l, err
		}
		if own, err := r.Index.Descends(parent.Head); err != nil || own {
			l.whole = true
			return l, err
		}
		c = parent
	}
}

// isWorthHaving reports whether a fork's segment can be read, or might once a server is
// back. If the archive has it too, the fork must have rebuilt more of it, or have the only copy.
func (r *Rescuer) isWorthHaving(ctx context.Context, theirs segment.Record) bool {
	ours, err := r.Spool.Segment(theirs.ID)
	switch {
	case err != nil:
		return !r.Spool.Holds(theirs.ID) && r.possibleShards(ctx, theirs) >= theirs.Params.Need
	case ours.SameShards(theirs):
		return false
	case ours.SharesShard(theirs):
		return r.possibleShards(ctx, theirs) > r.possibleShards(ctx, ours)
	}

	// The fork's segment may be a twin, with other bytes.
	return ours.Size == theirs.Size && r.possibleShards(ctx, ours) < ours.Params.Need && r.possibleShards(ctx, theirs) >= theirs.Params.Need
}

func (r *Rescuer) possibleShards(ctx context.Context, record segment.Record) (count int) {
	for _, server := range (record.Holders() & r.Pool.All()).Indexes() {
		away := !r.Pool.Usable().Has(server) && !record.Missing.Has(server)
		if away || !catalog.IsBad(r.Cluster.CheckPresence(ctx, record, server)) {
			count++
		}
	}
	return count
}
