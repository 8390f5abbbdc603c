package archive

import (
	"context"
	"errors"
	"sync"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
)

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
