package archive

import (
	"context"
	"fmt"
	"time"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	// A segment is repacked when less than this share of it is live.
	repackBelow = 0.5
	// One run moves about this many blobs at most; the next goes on.
	maxMovedBlobs = 1 << 20
)

func (c *collection) plan(ctx context.Context, keep time.Duration) error {
	if err := c.refuseUnknownRows(); err != nil {
		return err
	}
	if err := c.findHorizon(keep); err != nil {
		return err
	}
	if err := c.measure(ctx); err != nil {
		return err
	}
	if err := c.a.index.Verify(); err != nil {
		return err
	}
	c.choose()

	leftovers, err := c.leftovers(ctx)
	c.result.Leftovers = int64(len(leftovers.objects))
	c.result.BytesFreed += leftovers.bytes
	return err
}

// findHorizon finds the last point before the period, which is how the archive
// stood when that began.
func (c *collection) findHorizon(keep time.Duration) error {
	rows := c.snapshot.Rows()

	last, err := lastCommitBefore(rows, time.Now(), keep)
	if err != nil {
		return err
	}

	return rows.Points(func(p catalog.Point) error {
		switch {
		case c.horizon.Number == 0:
			c.horizon = p
		case p.Number > last:
			return cache.ErrStop
		case p.Through != c.horizon.Through:
			c.result.ExpiredPoints += int64(p.Number - c.horizon.Number)
			c.horizon = p
		}
		return nil
	})
}

// measure finds how much of each segment is live.
func (c *collection) measure(ctx context.Context) error {
	err := c.snapshot.Rows().Segments(segment.ID{}, func(r segment.Record) error {
		c.segments[r.ID] = &segmentUse{size: int64(r.Size), stored: r.ShardSize() * int64(r.Params.Servers)}
		return nil
	})
	if err != nil {
		return err
	}

	return c.eachBlob(ctx, func(b locatedBlob, live bool) error {
		use := c.segments[b.at.Segment]
		switch {
		case use != nil && live:
			use.live += int64(b.at.Length)
			use.blobs++
		case use == nil && live && !c.a.isPendingOrStored(b.at.Segment):
			return fmt.Errorf("%w: segment %s has no record", ErrIndexDamaged, b.at.Segment)
		}
		return nil
	})
}

func (c *collection) choose() {
	moving := 0

	for id, use := range c.segments {
		switch {
		case use.live == 0:
			c.result.DeadSegments++
		case float64(use.live) < repackBelow*float64(use.size) && moving < maxMovedBlobs && !c.a.ledger.HasLoss(id):
			c.result.RepackedSegments++
			moving += int(use.blobs)
		default:
			continue
		}

		use.doomed = true
		c.result.BytesFreed += use.stored - use.stored*use.live/use.size
	}
}
