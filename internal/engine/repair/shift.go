package repair

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/evidence"
	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// A round of shifts is also committed after this long, so that a kill costs little.
const shiftRound = 10 * time.Second

// A Chooser says where shards go. It is safe for concurrent use.
type Chooser interface {
	// Leaving returns the servers whose shards of a segment are to go elsewhere.
	Leaving(segment.Record) segment.ServerSet
	// Target picks a server for one of those, but none that was tried.
	Target(record segment.Record, from int, tried segment.ServerSet) (int, error)
	// Refused hears of a server that did not take a shard.
	Refused(server int, size int64)
}

// Shift moves shards between servers, as verified copies. One that cannot be read is rebuilt on its
// new server. If that fails too it stays where it is, unless forced.
func (r *Repairer) Shift(ctx context.Context, stage string, choose Chooser, force bool) (Result, error) {
	return r.measured(ctx, func(ctx context.Context, w *work) error {
		s := &shifting{work: w, choose: choose, force: force}

		err := errkind.First(
			func() error { return w.Uploads.ClearWay(ctx) },
			func() error { return s.all(ctx, stage) },
			func() error { return w.salvage(ctx) },
			func() error { return w.Announce(ctx) })

		if stranded := s.stranded.Load(); err == nil && stranded > 0 {
			return errkind.Errorf(segment.ErrLost, "%s cannot be rebuilt without a server that does not answer; bring that back, or give it up with --force",
				units.Count(stranded, "segment"))
		}
		return cmp.Or(err, w.failure)
	})
}

// shifting is a Shift under way.
type shifting struct {
	*work
	choose   Chooser
	force    bool
	stranded atomic.Int64
}

func (s *shifting) all(ctx context.Context, stage string) error {
	settled, round := time.Now(), firstRound

	err := s.eachSegment(ctx, evidence.Scope{}, stage, func(record segment.Record, start func(func() error), _ func()) error {
		if leaving := s.choose.Leaving(record); leaving != 0 {
			start(func() error { return s.shiftSegment(ctx, record, leaving) })
		}
		if s.waiting() < round && time.Since(settled) < shiftRound {
			return nil
		}

		settled, round = time.Now(), min(4*round, maxRound)
		return s.settle(ctx)
	})
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return errors.Join(err, s.settle(ctx))
}

func (s *shifting) shiftSegment(ctx context.Context, record segment.Record, leaving segment.ServerSet) error {
	// planned has every shard at its target, and moved only those that have arrived.
	planned, moved := record, record
	targets := make(map[int]int)

	var (
		bad, unread segment.ServerSet
		met         segment.Report
	)

	for _, from := range leaving.Indexes() {
		to, readErr, err := s.copyShard(ctx, record, planned, from)
		if err != nil {
			s.keep(record, moved)
			return err
		}

		switch targets[from], planned = to, planned.Moved(from, s.Pool.Holder(to)); {
		case readErr == nil:
			moved = moved.Moved(from, s.Pool.Holder(to))
		case catalog.IsBad(readErr):
			bad = bad.With(from)
			met.Note(from, readErr)
		default:
			bad, unread = bad.With(from), unread.With(from)
		}
	}

	err := s.takeOlderAlong(ctx, record, targets)
	if err == nil && bad != 0 {
		if err = s.Examiner.Note(ctx, record, met, false); err == nil {
			moved, err = s.rebuildAt(ctx, record, targets, bad, unread&^record.Missing)
		}
	}
	if err == nil {
		s.keep(record, moved)
	}
	return err
}

// copyShard finds a target that takes a shard. readErr says why there was nothing to store there.
func (s *shifting) copyShard(ctx context.Context, record, planned segment.Record, from int) (to int, readErr, err error) {
	var refusal error

	for tried := record.Holders(); ; tried = tried.With(to) {
		if to, err = s.choose.Target(planned, from, tried); err != nil {
			return 0, nil, errors.Join(err, refusal)
		}

		if !record.Missing.Has(from) && !s.readable().Has(from) {
			return to, cloudio.ErrUnreachable, nil
		}

		readErr = s.Cluster.CopyShard(ctx, record, from, s.Pool.Servers[to], false)
		if !errors.Is(readErr, segment.ErrNotStored) {
			return to, readErr, ctx.Err()
		}

		refusal = readErr
		s.choose.Refused(to, record.ShardSize())
	}
}

func (s *shifting) takeOlderAlong(ctx context.Context, record segment.Record, targets map[int]int) error {
	for from, to := range targets {
		if s.readable().Has(from) && !s.Examiner.CanLeanOn(record.ID) {
			if err := s.Cluster.CopyOlder(ctx, record, from, s.Pool.Servers[to]); err != nil {
				return err
			}
		}
	}
	return nil
}

// rebuildAt rebuilds the bad servers' shards on their targets, and returns the record with all that has moved.
func (s *shifting) rebuildAt(ctx context.Context, record segment.Record, targets map[int]int, bad, unread segment.ServerSet) (segment.Record, error) {
	stores := s.Pool.Stores()
	for _, from := range bad.Indexes() {
		stores[from] = oldAndNew{Store: s.Pool.Servers[targets[from]], old: s.Pool.Servers[from]}
	}

	next, err := s.rebuildAnew(ctx, s.Cluster.On(stores), record, bad, unread)
	if err != nil {
		for _, from := range bad.Indexes() {
			if s.Pool.Servers[targets[from]].WriteFailure() != nil {
				s.choose.Refused(targets[from], record.ShardSize())
			}
		}
		return record, err
	}

	// Beyond the code's reach, whatever is left moves as it is.
	known, rebuilt := s.Ledger.Brief(record.ID), !next.SameShards(record)
	if !rebuilt && !s.force && unread&s.Pool.All()&(^known.Absent|known.Bridge.Holders) != 0 {
		s.stranded.Add(1)
		return record, nil
	}

	for from, to := range targets {
		if !rebuilt && (bad &^ unread).Has(from) {
			if err := s.Cluster.CopyShard(ctx, record, from, s.Pool.Servers[to], true); err != nil && !catalog.IsBad(err) {
				return record, err
			}
		}
		next = next.Moved(from, s.Pool.Holder(to))
	}

	if !rebuilt {
		s.carry(record.ID, targets, bad&^record.Missing, known.Bad&^known.Absent&^unread)
	}

	return next, nil
}

// carry has what is known of shards that could not be rebuilt go with them. The altered ones were copied.
func (s *shifting) carry(id segment.ID, targets map[int]int, bad, altered segment.ServerSet) {
	s.mu.Lock()
	defer s.mu.Unlock()

	var absent, copied segment.ServerSet
	for _, from := range bad.Indexes() {
		if altered.Has(from) {
			copied = copied.With(targets[from])
		} else {
			absent = absent.With(targets[from])
		}
	}

	if s.carried == nil {
		s.carried = make(map[segment.ID]func(*health.Segment))
	}
	s.carried[id] = func(facts *health.Segment) { facts.Found(absent, copied) }
}

func (s *shifting) keep(record, moved segment.Record) {
	s.mu.Lock()
	defer s.mu.Unlock()

	if !moved.SameShards(record) {
		s.rebuilt = append(s.rebuilt, rebuilt{record, moved})
	}
}
