package scrub

import (
	"context"
	"errors"
	"time"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/engine/check"
	"github.com/fmsrfs/fmsrfs/internal/engine/evidence"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// round serves the sweep first, since its period is a promise.
func (c *Checker) round(ctx context.Context, now time.Time) error {
	before := c.Budget.meter.Usage()
	usable, err := c.survey(ctx)
	if err != nil {
		return err
	}

	var findings roundFindings
	err = c.sweep(ctx, now, usable, &findings)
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
			Segments: findings.segments, Damaged: findings.damaged, Servers: findings.bad.Numbers(),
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

// sweep reads whole segments until it is on schedule, and one at least.
func (c *Checker) sweep(ctx context.Context, now time.Time, usable segment.ServerSet, findings *roundFindings) error {
	// What is read while too few servers answer has not been verified.
	if usable.Len() <= c.Comparer.Shape.Need {
		return nil
	}

	place := c.current()
	if place.Cursor == (segment.ID{}) {
		place.SweepStarted, place.Swept, place.Unchecked = now, 0, 0
	}
	due := float64(now.Sub(place.SweepStarted)+c.Settings.Every) / (config.SweepPace * float64(c.Settings.SweepPeriod))
	swept, finished := 0, true

	err := c.Comparer.Spool.EachSegment(place.Cursor, func(record segment.Record) error {
		if finished = swept == 0 || c.current().coverage() < due; !finished {
			return local.ErrStop
		}

		servers := int64(record.Params.Servers)
		if err := c.afford((record.ShardSize()+1)*servers, 2*servers); err != nil {
			c.Logger.Warn("the checker's daily budget is too small for its sweep period; raise daily_bytes in config.toml")
			return err
		}
		if err := c.examine(ctx, record, check.Examination{Whole: true, Usable: usable}, findings); err != nil {
			return err
		}

		swept++
		return c.edit(func(p *checkerPlace) {
			p.Cursor, p.SweepStarted = record.ID, place.SweepStarted
			p.Swept, p.Unchecked = place.Swept+int64(swept), place.Unchecked+findings.unchecked
		})
	})
	if err != nil || !finished || c.current().Cursor == (segment.ID{}) {
		return err
	}

	// A sweep that was refused something has not finished. The next one tries again.
	return c.edit(func(p *checkerPlace) {
		if p.Cursor = (segment.ID{}); p.Unchecked == 0 {
			p.LastSweep = now
		}
	})
}

// sample draws a round's rows, or as many as its share of the budget allows.
func (c *Checker) sample(ctx context.Context, usable segment.ServerSet, findings *roundFindings) error {
	shape := c.Comparer.Shape
	chunks := int64(coding.Shape{Kind: shape.Code, Servers: shape.Servers, Need: shape.Need}.Chunks())

	bytes, requests := c.Budget.left(c.now, config.SampleBudget)
	count := min(config.RoundRows, bytes/(chunks*(integrity.SealedSize+1)), requests/(chunks+int64(shape.Servers)))
	if count <= 0 {
		return nil
	}

	sample, err := check.NewSample(c.Comparer.Spool, evidence.Scope{}, 1, func(int64) int64 { return count })
	if err != nil {
		return err
	}

	return c.Comparer.Spool.EachSegment(segment.ID{}, func(record segment.Record) error {
		rows := sample.RowsOf(record)
		if len(rows) == 0 {
			return nil
		}
		return c.examine(ctx, record, check.Examination{Rows: rows, Usable: usable, Shallow: true}, findings)
	})
}

// countMissing looks for all shards once one is gone, since they seldom go alone.
func (c *Checker) countMissing(ctx context.Context, usable, lacking segment.ServerSet) error {
	size, err := c.Comparer.Estimate()
	if err == nil {
		err = c.afford(size.Segments, size.Segments*int64(lacking.Len()))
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
