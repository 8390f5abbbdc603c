package archive

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/damage"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
)

// refreshPatience bounds the pause between the two tries of a read.
const refreshPatience = 3 * time.Second

// notBlank leaves out the servers that are blank or down. An unplugged disk lacks
// every object, and none of them needs rebuilding when it comes back.
func (a *Archive) notBlank(ctx context.Context, set segment.ServerSet) segment.ServerSet {
	for _, i := range set.Indexes() {
		server := a.pool.Servers[i]
		if server.Condition().State == servers.Blank || !server.Probe(ctx, 0).Usable() {
			set = set.Without(i)
		}
	}
	return set
}

// isCurrent reports whether a record still names the shards that the catalog
// does. Those of an outdated one are rightly gone.
func (a *Archive) isCurrent(record segment.Record) bool {
	now, err := a.segment(record.ID)
	if err != nil {
		return false
	}

	for server := range record.Params.Servers {
		if now.ShardName(server) != record.ShardName(server) {
			return false
		}
	}
	return true
}

func (a *Archive) segment(id segment.ID) (record segment.Record, err error) {
	err = a.spool.View(func(rows cache.Rows) (err error) {
		record, err = rows.Segment(id)
		return err
	})
	return record, err
}

// note enters a report in the ledger. A whole report has seen every byte, so it
// also clears what it did not find.
func (a *Archive) note(ctx context.Context, record segment.Record, report segment.Report, whole bool) error {
	missing := report.Missing &^ record.Missing
	if missing != 0 || len(report.Lost) > 0 {
		if a.catchUpOrWarn(ctx); !a.isCurrent(record) {
			return nil
		}
	}
	found := report.Corrupt | a.notBlank(ctx, missing)
	if err := ctx.Err(); err != nil {
		return err
	}

	if len(report.Tokens) > 0 {
		if err := a.tokens.renew(record.ID, report.Tokens); err != nil {
			return err
		}
	}

	return a.ledger.Change(record.ID, func(m *damage.Mark) {
		if whole {
			m.Bad &= report.Unreachable | missing
		}
		if len(report.Lost) > 0 || (whole && report.Unreachable == 0) {
			m.Lost = report.Lost
		}
		m.Bad, m.Unwritten = m.Bad|found, record.Missing
		m.Abandoned = m.Abandoned && len(m.Lost) > 0
	})
}

// observeRead queues what a read has met for the checker.
func (a *Archive) observeRead(ctx context.Context, record segment.Record, report segment.Report) {
	if avoided, ok := ctx.Value(avoidedKey{}).(*atomic.Uint32); ok {
		avoided.Or(uint32(report.Missing | report.Corrupt | report.Unreachable))
	}
	if report.Missing|report.Corrupt == 0 {
		return
	}

	report.Lost = nil // a read sees only its own range
	if err := a.note(ctx, record, report, false); err != nil && ctx.Err() == nil {
		a.logger.WithError(err).Warn("could not record damage")
	}
}

// avoidedKey leads to the set of servers that an operation's reads had to avoid.
type avoidedKey struct{}

func (a *Archive) refresh(ctx context.Context) {
	probing, cancel := context.WithTimeout(ctx, refreshPatience)
	defer cancel()

	a.pool.Probe(probing)
	a.catchUpOrWarn(ctx)
}

// examination is one look at a segment.
type examination struct {
	rows  []segment.Range
	token *segment.Token
	whole bool
	// shallow stays with the sample, whatever it leaves open.
	shallow bool
	// usable servers are asked for the shard's presence.
	usable segment.ServerSet
}

// examine checks a segment and notes what it finds. Where a sample leaves open
// whether data is lost, or whether old damage is still there, it reads it all.
func (a *Archive) examine(ctx context.Context, record segment.Record, e examination) (report segment.Report, err error) {
	if !e.whole {
		if report, err = a.spotCheck(ctx, record, e); err != nil {
			return report, err
		}
		mark, err := a.ledger.Get(record.ID)
		if err != nil {
			return report, err
		}

		bad := report.Missing | report.Corrupt | record.Missing
		e.whole = len(mark.Lost) > 0 || mark.Bad&e.usable&^bad != 0 || bad.Len() > record.Params.Servers-record.Params.Need
		e.whole = e.whole && !e.shallow
	}

	if e.whole {
		lied := report.Lied
		if report, err = a.cluster.CheckFull(ctx, record); err != nil {
			return report, err
		}
		report.Lied |= lied
	}
	return report, a.note(ctx, record, report, e.whole)
}

func (a *Archive) spotCheck(ctx context.Context, record segment.Record, e examination) (report segment.Report, err error) {
	presence := make([]error, record.Params.Servers)

	var asking sync.WaitGroup
	for server := range presence {
		if e.usable.Has(server) {
			asking.Go(func() { presence[server] = a.cluster.CheckPresence(ctx, record, server) })
		} else if a.pool.Servers[server].Condition().State == servers.Blank {
			presence[server] = cloudio.ErrMissing
		}
	}
	if len(e.rows) > 0 || e.token != nil {
		report, err = a.cluster.Check(ctx, record, e.rows, e.token)
	}
	asking.Wait()

	for server, err := range presence {
		switch {
		case errors.Is(err, cloudio.ErrMissing):
			report.Missing = report.Missing.With(server)
		case errors.Is(err, cloudio.ErrCorrupt):
			report.Corrupt = report.Corrupt.With(server)
		case err != nil:
			report.Unreachable = report.Unreachable.With(server)
		}
	}
	return report, errors.Join(err, ctx.Err())
}

// eachSegment visits the live records in order of ID, holding no lock meanwhile.
func (a *Archive) eachSegment(after segment.ID, visit func(segment.Record) error) error {
	const recordsPerRead = 256

	for {
		var records []segment.Record
		err := a.spool.View(func(rows cache.Rows) error {
			return rows.Segments(after, func(record segment.Record) error {
				if records = append(records, record); len(records) == recordsPerRead {
					return cache.ErrStop
				}
				return nil
			})
		})
		if err != nil || len(records) == 0 {
			return err
		}

		for _, record := range records {
			if err := visit(record); errors.Is(err, cache.ErrStop) {
				return nil
			} else if err != nil {
				return err
			}
			after = record.ID
		}
	}
}
