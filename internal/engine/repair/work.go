package repair

import (
	"cmp"
	"context"
	"errors"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/progress"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/check"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/engine/evidence"
	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
)

const (
	parallelRepairs = 4

	// New records are committed in rounds, and the old shards deleted after each. The first
	// round is small, so that its commit fits in a full server's reserve.
	firstRound = 32
	maxRound   = 1024
)

// work is a repair under way.
type work struct {
	*Repairer

	mu       sync.Mutex // guards the fields below
	segments int64
	touched  segment.ServerSet
	// rebuilt are the segments whose new records wait for a commit.
	rebuilt []rebuilt
	beyond  map[segment.ID]bool // segments beyond the code's reach
	// refusing servers have failed a write, so nothing more is downloaded for them.
	refusing segment.ServerSet
	// carried are the facts that go with shards which were shifted as they were.
	carried map[segment.ID]func(*health.Segment)
	failure error
}

// rebuilt is a segment with new shards on some servers.
type rebuilt struct{ old, next segment.Record }

// servers returns those that have a new shard.
func (b rebuilt) servers() segment.ServerSet { return differing(b.next, b.old) }

// differing returns the holders in one record whose shards another does not name there.
func differing(record, other segment.Record) (set segment.ServerSet) {
	for _, server := range record.Holders().Indexes() {
		if !other.Names(server, record.ShardName(server)) {
			set = set.With(server)
		}
	}
	return set
}

func (w *work) run(ctx context.Context, plan Plan) error {
	w.fail(w.repairDescriptors(ctx, plan.Rebuild))

	err := errkind.First(
		// This needs no write, so it counts even where too few servers take one.
		func() error { return w.FindBridges(ctx, plan) },
		func() error { return w.Uploads.ClearWay(ctx) },
		func() error { w.fail(w.RepairCatalog(ctx, plan.Complete|plan.Rebuild, &w.touched)); return ctx.Err() },
		func() error { return w.repairSegments(ctx, plan) },
		func() error { return w.salvage(ctx) },
		func() error { return w.Announce(ctx) })
	return cmp.Or(err, w.failure)
}

func (w *work) repairDescriptors(ctx context.Context, among segment.ServerSet) error {
	for _, i := range among.Indexes() {
		if server := w.Pool.Servers[i]; server.Condition().State == servers.Damaged {
			if err := server.Here().Enlist(ctx); err != nil {
				return err
			}
			w.touched = w.touched.With(i)
		}
	}
	return nil
}

func (w *work) repairSegments(ctx context.Context, plan Plan) error {
	if plan.Verify == 0 && w.Ledger.Wanting()&(plan.Complete|plan.Rebuild) == 0 {
		return nil
	}

	spent, err := w.Assessor.Spent(ctx)
	if err != nil {
		return err
	}

	round := firstRound
	err = w.eachSegment(ctx, plan.Scope, "repair", func(record segment.Record, start func(func() error), wait func()) error {
		known := w.Ledger.Brief(record.ID)
		bad := (record.Missing&(plan.Complete|plan.Rebuild) | known.Bad&plan.Rebuild) &^ w.refusers()
		if bad|plan.Verify&record.Holders() == 0 || known.Of(record).Gone(w.Pool.Void()) || (spent(record.ID) && plan.Verify == 0) {
			return nil
		}

		if plan.Afford != nil {
			wait() // the cost of the last one must be known
			if err := plan.Afford(record); err != nil {
				return err
			}
		}
		start(func() error { return w.repairSegment(ctx, record, bad, plan) })

		if w.waiting() < round {
			return nil
		}
		round = min(4*round, maxRound)
		return w.settle(ctx)
	})

	if ctx.Err() != nil {
		return errors.Join(ctx.Err(), w.keepForLater())
	}
	return errors.Join(err, w.settle(ctx))
}

// eachSegment visits the records in a scope. visit can start a job, whose failure is kept in
// w, and wait for all that were started.
func (w *work) eachSegment(ctx context.Context, scope evidence.Scope, stage string,
	visit func(record segment.Record, start func(job func() error), wait func()) error,
) error {
	all, err := check.Count(w.Spool, scope, 1)
	if err != nil {
		return err
	}

	var group errgroup.Group
	group.SetLimit(parallelRepairs)
	advance := progress.Counter(ctx, stage, all.Segments)
	wait := func() { _ = group.Wait() } // no job returns an error to it

	err = w.Spool.EachSegment(segment.ID{}, func(record segment.Record) error {
		if !scope.Has(record.ID) {
			return nil
		}

		started := false
		err := visit(record, func(job func() error) {
			started = true
			group.Go(func() error {
				defer advance()
				w.fail(job())
				return nil
			})
		}, wait)

		if !started {
			advance()
		}
		return cmp.Or(err, ctx.Err())
	})

	wait()
	return cmp.Or(err, ctx.Err())
}

func (w *work) fail(err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.failure = cmp.Or(w.failure, err)
}

func (w *work) refusers() segment.ServerSet {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.refusing
}

func (w *work) waiting() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.rebuilt)
}

func (w *work) takeRebuilt() []rebuilt {
	w.mu.Lock()
	defer w.mu.Unlock()

	round := w.rebuilt
	w.rebuilt = nil
	return round
}

func (w *work) takeCarried(id segment.ID) func(*health.Segment) {
	w.mu.Lock()
	defer w.mu.Unlock()

	defer delete(w.carried, id)
	return w.carried[id]
}

// settle commits the new records, and then deletes the shards that they replace.
func (w *work) settle(ctx context.Context) error {
	round := w.takeRebuilt()
	if len(round) == 0 {
		return nil
	}

	var (
		remedy   commit.Remedy
		touched  segment.ServerSet
		replaced []commit.Object
		findings []ledger.Finding
	)
	for _, b := range round {
		value, err := b.next.MarshalBinary()
		if err != nil {
			return err
		}
		remedy.Changes = append(remedy.Changes, catalog.Change{Key: catalog.SegmentKey(b.next.ID), Value: value})
		findings = append(findings, ledger.Finding{Record: b.next, Edit: w.takeCarried(b.next.ID)})

		touched |= b.servers()
		// A server that is leaving keeps all that it has.
		for _, server := range (differing(b.old, b.next) &^ b.old.Missing & (b.next.Holders() | w.Pool.Roster().Staying())).Indexes() {
			replaced = append(replaced, commit.Object{Server: server, Name: b.old.ShardName(server)})
		}
	}

	err := w.Pass(ctx, func(number uint64) (commit.Remedy, error) {
		return remedy, w.Ledger.Edit(touched, func(_ int, facts *ledger.Server) { facts.RepairedBy = number })
	})

	// A commit that is recorded stands, even if it has yet to be sent.
	if !w.Spool.IsCurrent(round[0].next) {
		return err
	}
	w.segments, w.touched = w.segments+int64(len(round)), w.touched|touched
	if err := errors.Join(err, w.Ledger.Note(findings...), w.unstage(round)); err != nil {
		return err
	}

	if err := w.Delete(ctx, replaced); err != nil && ctx.Err() == nil {
		w.Logger.WithError(err).Warn("some replaced shards were not deleted; gc tries again")
	}
	return ctx.Err()
}
