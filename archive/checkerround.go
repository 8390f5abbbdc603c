package archive

import (
	"context"
	"errors"
	"time"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// round serves the sweep first, since its period is a promise.
func (c *checker) round(ctx context.Context, now time.Time) error {
	a, before := c.a, c.meter.Usage()
	_, usable := c.probe(ctx)

	var findings roundFindings
	err := c.sweep(ctx, now, usable, &findings)
	if err == nil || errors.Is(err, errOverBudget) {
		err = c.sample(ctx, usable, &findings)
	}
	if err == nil && findings.missing {
		err = c.countMissing(ctx, usable)
	}
	if err == nil {
		err = c.checkCatalog(ctx, usable)
	}

	if findings.segments > 0 {
		a.events.add(a.logger, Event{
			Kind: eventCheck, BytesRead: c.meter.Usage().BytesRead - before.BytesRead,
			Segments: findings.segments, Damaged: findings.damaged, Servers: findings.bad.Numbers(),
		})
	}

	// Damage that is known comes before looking for more, however often rounds are due.
	if ctx.Err() == nil && a.ledger.Summary().Servers() != 0 && !now.Before(c.nextMend) && !a.ReadOnly() {
		err = errors.Join(err, c.mend(ctx, now))
	}
	return err
}

type roundFindings struct {
	segments, damaged int64
	bad               segment.ServerSet
	missing           bool
}

func (c *checker) examine(ctx context.Context, record segment.Record, e examination, findings *roundFindings) error {
	report, err := c.a.examine(ctx, record, e)
	if err != nil {
		return err
	}

	findings.segments++
	if bad := (report.Missing | report.Corrupt) & e.usable; bad != 0 {
		findings.damaged++
		findings.bad |= bad
	}
	findings.missing = findings.missing || report.Missing&^record.Missing&e.usable != 0
	return nil
}

// sweep reads whole segments until it is on schedule, and one at least.
func (c *checker) sweep(ctx context.Context, now time.Time, usable segment.ServerSet, findings *roundFindings) error {
	// What is read while too few servers answer has not been verified.
	if usable.Len() <= c.a.identity.Shape.Need {
		return nil
	}

	place := c.current()
	if place.Cursor == (segment.ID{}) {
		place.SweepStarted = now
	}
	due := float64(now.Sub(place.SweepStarted)+c.settings.Every) / (config.SweepPace * float64(c.settings.SweepPeriod))
	swept, finished := 0, true

	err := c.a.eachSegment(place.Cursor, func(record segment.Record) error {
		if finished = swept == 0 || c.current().coverage() < due; !finished {
			return cache.ErrStop
		}

		servers := int64(record.Params.Servers)
		if err := c.afford((record.ShardSize()+1)*servers, 2*servers); err != nil {
			c.a.logger.Warn("the checker's daily budget is too small for its sweep period; raise daily_bytes in config.toml")
			return err
		}
		if err := c.examine(ctx, record, examination{whole: true, usable: usable}, findings); err != nil {
			return err
		}

		swept++
		return c.edit(func(p *checkerPlace) { p.Cursor, p.SweepStarted = record.ID, place.SweepStarted })
	})
	if err != nil || !finished || c.current().Cursor == (segment.ID{}) {
		return err
	}
	return c.edit(func(p *checkerPlace) { p.Cursor, p.LastSweep = segment.ID{}, now })
}

// sample draws a round's rows, or as many as its share of the budget allows.
func (c *checker) sample(ctx context.Context, usable segment.ServerSet, findings *roundFindings) error {
	shape := c.a.identity.Shape
	chunks := int64(coding.Shape{Kind: shape.Code, Servers: shape.Servers, Need: shape.Need}.Chunks())

	bytes, requests := c.left(config.SampleBudget)
	count := min(config.RoundRows, bytes/(chunks*(integrity.SealedSize+1)), requests/(chunks+int64(shape.Servers)))
	if count <= 0 {
		return nil
	}

	sample, err := c.a.newSample(everySegment, 1, func(int64) int64 { return count })
	if err != nil {
		return err
	}

	return c.a.eachSegment(segment.ID{}, func(record segment.Record) error {
		rows := sample.rowsOf(record)
		if len(rows) == 0 {
			return nil
		}
		return c.examine(ctx, record, examination{rows: rows, usable: usable, shallow: true}, findings)
	})
}

// countMissing looks for all shards once one is gone, since they seldom go alone.
func (c *checker) countMissing(ctx context.Context, usable segment.ServerSet) error {
	return c.a.eachSegment(segment.ID{}, func(record segment.Record) error {
		if err := c.afford(int64(usable.Len()), 2*int64(usable.Len())); err != nil {
			return err
		}
		_, err := c.a.examine(ctx, record, examination{usable: usable, shallow: true})
		return err
	})
}

func (c *checker) checkCatalog(ctx context.Context, usable segment.ServerSet) error {
	const requestsPerServer = 256 // listings, claims, and the small objects that the bytes allow

	if err := c.afford(2*minCatalogCheck, requestsPerServer*int64(usable.Len())); err != nil {
		return err
	}
	_, err := c.a.inspectCatalog(ctx, usable&^c.a.flagged(usable), minCatalogCheck)
	return err
}
