package check

import (
	"context"
	"errors"
	"sync"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/engine/evidence"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// Examination is one look at a segment.
type Examination struct {
	Rows  []segment.Range
	Token *segment.Token
	Whole bool
	// Shallow stays with the sample, whatever it leaves open.
	Shallow bool
	// Usable servers are asked for the shard's presence, unless they have Listed it.
	Usable, Listed segment.ServerSet
}

// Examiner checks single segments, and records what it finds.
type Examiner struct{ evidence.Recorder }

// Examine checks a segment. Where a sample leaves open whether data is lost, or whether
// old damage is still there, it reads it all.
func (x Examiner) Examine(ctx context.Context, record segment.Record, e Examination) (report segment.Report, err error) {
	if !e.Whole {
		if report, err = x.spotCheck(ctx, record, e); err != nil {
			return report, err
		}

		known, err := x.Ledger.Segment(record.ID)
		if err != nil {
			return report, err
		}

		bad := report.Missing | report.Corrupt | record.Missing
		e.Whole = len(known.Lost) > 0 || known.Bad&e.Usable&^bad != 0 || bad.Len() > record.Params.Servers-record.Params.Need
		e.Whole = e.Whole && !e.Shallow
	}

	if e.Whole {
		lied := report.Lied
		if report, err = x.Cluster.CheckFull(ctx, record); err != nil {
			return report, err
		}
		report.Lied |= lied
	}
	return report, x.Note(ctx, record, report, e.Whole)
}

func (x Examiner) spotCheck(ctx context.Context, record segment.Record, e Examination) (report segment.Report, err error) {
	presence := make([]error, segment.MaxServers)

	var asking sync.WaitGroup
	for _, server := range (record.Holders() &^ e.Listed).Indexes() {
		if e.Usable.Has(server) {
			asking.Go(func() { presence[server] = x.Cluster.CheckPresence(ctx, record, server) })
		} else if x.Pool.Void().Has(server) {
			presence[server] = cloudio.ErrMissing
		}
	}
	if len(e.Rows) > 0 || e.Token != nil {
		report, err = x.Cluster.Check(ctx, record, e.Rows, e.Token)
	}
	asking.Wait()

	for server, err := range presence {
		report.Note(server, err)
	}
	return report, errors.Join(err, ctx.Err())
}
