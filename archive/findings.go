package archive

import (
	"context"
	"sync/atomic"
	"time"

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
