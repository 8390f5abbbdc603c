package scrub

import (
	"context"
	"errors"
	"time"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/engine/check"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// round serves the passes first, since their periods are promises. Aimed checks take only a share of the budget.
func (c *Checker) round(ctx context.Context, now time.Time) error {
	before := c.Budget.meter.Usage()
	usable, err := c.survey(ctx)
	if err != nil {
		return err
	}

	var findings roundFindings
	err = c.aim(ctx, usable, &findings)
	if err == nil || errors.Is(err, errOverBudget) {
		err = c.sweep(ctx, usable, &findings)
	}
	if err == nil || errors.Is(err, errOverBudget) {
		err = c.sample(ctx, usable, &findings)
	}
	if err == nil && findings.missing != 0 {
		err = c.countMissing(ctx, usable, findings.missing)
	}
	if err == nil {
		err = c.checkCatalog(ctx, usable)
	}

	if findings.segments > 0 {
		c.Events.Add(ledger.Event{
			Kind: ledger.CheckEvent, BytesRead: c.Budget.meter.Usage().BytesRead - before.BytesRead,
			Segments: findings.segments, Damaged: findings.damaged, Servers: c.Comparer.Pool.Numbers(findings.bad),
		})
	}

	// Damage that is known comes before looking for more, however often rounds are due.
	if ctx.Err() == nil && c.repairIsDue(ctx, now) {
		err = errors.Join(err, c.repair(ctx, now))
	}
	return err
}

type roundFindings struct {
	segments, damaged int64
	// unchecked counts the segments of which a server did not give its shard.
	unchecked    int64
	bad, missing segment.ServerSet
}

func (c *Checker) examine(ctx context.Context, record segment.Record, e check.Examination, findings *roundFindings) error {
	report, err := c.Examiner.Examine(ctx, record, e)
	if err != nil {
		return err
	}

	if report.Unreachable != 0 {
		findings.unchecked++
	}
	findings.segments++
	if bad := (report.Missing | report.Corrupt) & e.Usable; bad != 0 {
		findings.damaged++
		findings.bad |= bad
	}
	findings.missing |= report.Missing &^ record.Missing & e.Usable
	return nil
}

// sample draws a round's rows, or as many as its share of the budget allows.
func (c *Checker) sample(ctx context.Context, usable segment.ServerSet, findings *roundFindings) error {
	shape, chunks := c.Comparer.Pool.Roster().Layout, c.chunks()

	bytes, requests := c.Budget.left(c.now, config.SampleBudget)
	count := min(config.RoundRows, bytes/(chunks*(integrity.SealedSize+1)), requests/(chunks+int64(shape.Servers)))
	if count <= 0 {
		return nil
	}

	return check.DrawRows(c.Comparer, count, func(record segment.Record, rows []segment.Range) error {
		return c.examine(ctx, record, check.Examination{Rows: rows, Usable: usable, Shallow: true}, findings)
	})
}

// chunks counts those of a segment on all servers.
func (c *Checker) chunks() int64 {
	shape := c.Comparer.Pool.Roster().Layout
	return int64(coding.Shape{Kind: shape.Code, Servers: shape.Servers, Need: shape.Need}.Chunks())
}

// countMissing looks for all shards once one is gone, since they seldom go alone.
func (c *Checker) countMissing(ctx context.Context, usable, lacking segment.ServerSet) error {
	tally, err := c.Comparer.Index.Tally()
	if err == nil {
		err = c.afford(tally.Total.Segments, tally.Total.Segments*int64(lacking.Len()))
	}
	if err == nil {
		err = c.Comparer.Ledger.Doubt(lacking, false)
	}
	if err == nil {
		_, err = c.Comparer.Survey(ctx, usable, false)
	}
	return err
}

func (c *Checker) checkCatalog(ctx context.Context, usable segment.ServerSet) error {
	const requestsPerServer = 256 // listings, claims, and the small objects that the bytes allow

	if err := c.afford(2*check.MinCatalogBytes, requestsPerServer*int64(usable.Len())); err != nil {
		return err
	}
	_, err := c.Comparer.CompareCatalog(ctx, usable&^c.Comparer.Ledger.WithGaps(usable), check.MinCatalogBytes, false)
	return err
}
