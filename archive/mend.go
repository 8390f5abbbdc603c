package archive

import (
	"cmp"
	"context"
	"errors"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/progress"
	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/damage"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
)

const (
	parallelRepairs = 4
	// Old shards are deleted in rounds, each after a commit.
	shardsPerRound = 1024
)

// mending says what to mend. A server that is flagged as rebuilding has all of
// its shards verified; otherwise the ledger's marks say what is wrong.
type mending struct {
	unwritten segment.ServerSet // get what degraded writes left out, and the catalog
	damaged   segment.ServerSet // get all that they need
	in        scope             // nil for all segments
	// confirm looks at marked shards again, and rebuilds those that are still bad.
	confirm bool
	// afford, if set, is asked before each segment, and ends the mending with its error.
	afford func(segment.Record) error
}

// mender is a mending under way.
type mender struct {
	mending
	a          *Archive
	rebuilding segment.ServerSet

	mu       sync.Mutex // guards the fields below
	segments int64
	touched  segment.ServerSet
	replaced []storedObject
	beyond   map[segment.ID]bool // segments beyond the code's reach
	failure  error
}

// mend writes the new shards, commits, and deletes the old. One segment's failure
// does not keep the others waiting. The caller holds the maintenance turn.
func (a *Archive) mend(ctx context.Context, what mending) (RepairResult, error) {
	var meter cloudio.Meter
	ctx = cloudio.WithMeter(ctx, &meter)

	m := &mender{mending: what, a: a, beyond: make(map[segment.ID]bool)}
	if m.in == nil {
		m.in = everySegment
		for _, server := range what.damaged.Indexes() {
			if a.ledger.Summary().Flags[server].Rebuilding {
				m.rebuilding = m.rebuilding.With(server)
			}
		}
	}

	err := m.run(ctx)

	usage := meter.Usage()
	if m.touched != 0 {
		a.events.add(a.logger, Event{
			Kind: eventRepair, BytesRead: usage.BytesRead, BytesWritten: usage.BytesWritten, Segments: m.segments, Servers: m.touched.Numbers(),
		})
	}
	return RepairResult{Segments: m.segments, BytesRead: usage.BytesRead, BytesWritten: usage.BytesWritten}, err
}

func (m *mender) run(ctx context.Context) error {
	a := m.a

	if err := m.mendDescriptors(ctx); err != nil {
		return err
	}
	if err := a.markBehind(ctx, (m.unwritten|m.damaged)&^m.rebuilding); err != nil {
		return err
	}
	mended, err := a.mendCatalog(ctx, m.unwritten|m.damaged)
	if m.touched |= mended; err != nil {
		return err
	}
	// Segments that are uploaded but not committed have no record to mend yet.
	if err := a.flush(ctx); err != nil {
		return err
	}

	if err := m.mendSegments(ctx); err != nil {
		return err
	}
	if err := m.salvage(ctx); err != nil {
		return err
	}
	if err := cmp.Or(a.publishLosses(), m.settle(ctx), a.committer.announceServers(ctx), m.failure); err != nil {
		return err
	}
	return a.ledger.Flag(m.rebuilding, func(f *damage.Flags) { f.Rebuilding = false })
}

func (m *mender) mendDescriptors(ctx context.Context) error {
	for _, i := range m.damaged.Indexes() {
		if server := m.a.pool.Servers[i]; server.Condition().State == servers.Damaged {
			if err := server.Here().Enlist(ctx); err != nil {
				return err
			}
			m.touched = m.touched.With(i)
		}
	}
	return nil
}

func (m *mender) mendSegments(ctx context.Context) error {
	if m.rebuilding == 0 && m.a.ledger.Summary().Segments == 0 {
		return nil
	}
	all, err := m.a.census(m.in, 1)
	if err != nil {
		return err
	}

	var group errgroup.Group
	group.SetLimit(parallelRepairs)

	advance := progress.Counter(ctx, "repair", all.segments)
	err = m.a.eachSegment(segment.ID{}, func(record segment.Record) error {
		if !m.in(record.ID) {
			return nil
		}

		mark, err := m.a.ledger.Get(record.ID)
		bad := record.Missing&(m.unwritten|m.damaged) | mark.Bad&m.damaged
		if err != nil || bad|m.rebuilding == 0 || (mark.Abandoned && m.rebuilding == 0) {
			advance()
			return err
		}
		if m.afford != nil {
			_ = group.Wait() // the cost of the last one must be known; its failure is kept in m
			if err := m.afford(record); err != nil {
				return err
			}
		}

		group.Go(func() error {
			defer advance()
			m.fail(m.mendSegment(ctx, record, bad))
			return nil
		})

		if m.roundIsFull() {
			return m.settle(ctx)
		}
		return ctx.Err()
	})

	_ = group.Wait() // failures are kept in m
	return errors.Join(err, ctx.Err())
}

func (m *mender) fail(err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.failure = cmp.Or(m.failure, err)
}

func (m *mender) roundIsFull() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return len(m.replaced) >= shardsPerRound
}

// settle commits the new records, and then deletes the shards that they replace.
func (m *mender) settle(ctx context.Context) error {
	m.mu.Lock()
	replaced := m.replaced
	m.replaced = nil
	m.mu.Unlock()

	if err := m.a.flush(ctx); err != nil || len(replaced) == 0 {
		return err
	}
	if err := m.a.committer.confirm(ctx); err != nil {
		return err
	}

	if err := m.a.deleteAll(ctx, replaced); err != nil && ctx.Err() == nil {
		m.a.logger.WithError(err).Warn("some replaced shards were not deleted; gc tries again")
	}
	return ctx.Err()
}

// salvage moves what can still be read out of segments that cannot be rebuilt,
// so that it is on all servers again.
func (m *mender) salvage(ctx context.Context) error {
	if len(m.beyond) == 0 {
		return nil
	}

	var readable []locatedBlob
	snapshot := m.a.index.Snapshot()
	defer snapshot.Close()

	err := snapshot.Rows().Locations("", func(id blob.ID, at catalog.Location) error {
		if !m.beyond[at.Segment] {
			return nil
		}
		mark, err := m.a.ledger.Get(at.Segment)
		if !mark.Loses(at) {
			readable = append(readable, locatedBlob{id, at})
		}
		return err
	})
	if err != nil {
		return err
	}

	left, err := m.a.moveBlobs(ctx, readable)
	if err != nil {
		return err
	}
	if err := m.a.flush(ctx); err != nil {
		return err
	}

	for id := range m.beyond {
		err = errors.Join(err, m.a.ledger.Change(id, func(mark *damage.Mark) { mark.Abandoned = left[id] != copySpoilt }))
	}
	return err
}
