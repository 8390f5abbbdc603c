package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/damage"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

func (m *mender) mendSegment(ctx context.Context, record segment.Record, bad segment.ServerSet) error {
	a := m.a

	if m.confirm {
		var err error
		if bad, err = m.stillBad(ctx, record, bad); err != nil {
			return err
		}
	}

	// The checker starts afresh after each interruption, so it cannot afford to read
	// what is rebuilt already. Its sweep does that.
	verify := a.cluster.VerifyShard
	if m.confirm {
		verify = a.cluster.CheckPresence
	}

	for _, server := range (m.rebuilding &^ bad).Indexes() {
		err := verify(ctx, record, server)
		if isBad(err) {
			bad = bad.With(server)
		} else if err != nil {
			return err
		}
	}
	if bad == 0 {
		return nil
	}

	mended, report, err := m.rebuild(ctx, record, bad)
	if errors.Is(err, ErrLost) {
		m.mu.Lock()
		m.beyond[record.ID] = true
		m.mu.Unlock()
		return a.note(ctx, record, report, false)
	} else if err != nil {
		return err
	}

	rebuilt := bad &^ report.Unreachable
	if err := m.replace(record, mended, rebuilt); err != nil {
		return err
	}

	err = a.ledger.Change(record.ID, func(mark *damage.Mark) {
		mark.Bad &^= rebuilt
		mark.Lost, mark.Abandoned = nil, false
	})
	report.Missing, report.Corrupt = report.Missing&^rebuilt, report.Corrupt&^rebuilt
	if err = errors.Join(err, a.note(ctx, mended, report, false)); err == nil && rebuilt != bad {
		err = fmt.Errorf("segment %s: %w", record.ID, a.pool.Trouble(bad&^rebuilt))
	}
	return err
}

// rebuild saves traffic only while k shards are whole, as far as is known.
func (m *mender) rebuild(ctx context.Context, record segment.Record, bad segment.ServerSet) (segment.Record, segment.Report, error) {
	mark, err := m.a.ledger.Get(record.ID)
	if err != nil {
		return record, segment.Report{}, err
	}

	if len(mark.Lost) > 0 || (bad|mark.Bad|record.Missing).Len() > record.Params.Servers-record.Params.Need {
		return m.a.cluster.RepairExactly(ctx, record, bad)
	}
	return m.a.cluster.Repair(ctx, record, bad)
}

// stillBad keeps a server that failed only for a while from being rebuilt.
func (m *mender) stillBad(ctx context.Context, record segment.Record, bad segment.ServerSet) (segment.ServerSet, error) {
	for _, server := range (bad &^ record.Missing).Indexes() {
		if err := m.a.cluster.VerifyShard(ctx, record, server); isBad(err) {
			continue
		} else if err != nil {
			return 0, err
		}

		// Its tags are good, so only the row check can tell.
		report, err := m.a.examine(ctx, record, examination{whole: true})
		return bad & (report.Missing | report.Corrupt | record.Missing), err
	}
	return bad, nil
}

func isBad(err error) bool {
	return errors.Is(err, cloudio.ErrMissing) || errors.Is(err, cloudio.ErrCorrupt)
}

func (m *mender) replace(old, mended segment.Record, rebuilt segment.ServerSet) error {
	value, err := mended.MarshalBinary()
	if err != nil {
		return err
	}
	err = m.a.spool.Update(func(u *cache.Update) error {
		u.Set(catalog.SegmentKey(mended.ID), value)
		return nil
	})
	// The ledger is about to forget the damage for good, so this must last too.
	if err = cmp.Or(err, m.a.spool.Sync()); err != nil {
		return err
	}

	m.mu.Lock()
	defer m.mu.Unlock()

	m.segments++
	m.touched |= rebuilt
	for _, server := range rebuilt.Indexes() {
		if name := old.ShardName(server); name != mended.ShardName(server) {
			m.replaced = append(m.replaced, storedObject{server, name})
		}
	}
	return nil
}
