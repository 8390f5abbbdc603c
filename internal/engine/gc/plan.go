package gc

import (
	"cmp"
	"context"
	"fmt"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/repair"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	// A segment is repacked when less than this share of it is live.
	repackBelow = 0.5
	// Segments of less than this part of the usual size are gathered, once there are enough of them.
	smallPart   = 32
	minGathered = 8
	// With this many blobs, rewriting their rows costs more than gathering saves.
	manyBlobs = 1024
)

func (c *collection) plan(ctx context.Context, spared map[segment.ID]bool) error {
	err := errkind.First(c.refuseUnknownRows, c.findKept, func() error { return c.markLive(ctx) }, func() error { return c.measure(ctx) }, c.Index.Verify)
	if err != nil {
		return err
	}
	c.choose(spared)

	if c.listed != nil {
		return nil
	}
	found, err := c.leftovers(ctx)
	c.result.Leftovers, c.result.BytesFreed = int64(len(found)), c.result.BytesFreed+found.total()
	return err
}

// findKept applies the period and the rules.
func (c *collection) findKept() error {
	rows := c.snapshot.Rows()

	snapshots, err := rows.Snapshots()
	if err != nil {
		return err
	}
	before, err := rows.Points()
	if err != nil {
		return err
	}
	horizon, err := c.findHorizon(rows)
	if err != nil {
		return err
	}

	snapshots, c.expired = c.rules.thin(snapshots)
	c.kept = local.Keeping(horizon, snapshots)

	c.result.ExpiredSnapshots += int64(len(c.expired))
	for _, p := range before {
		if !c.kept.Has(p.Number) {
			c.result.ExpiredPoints++
		}
	}
	return nil
}

// findHorizon finds the last point before the period, which is how the archive
// stood when that began. A get that is under way keeps its own.
func (c *collection) findHorizon(rows local.Rows) (horizon catalog.Point, err error) {
	last, err := lastCommitBefore(rows, c.Now(), c.keep)
	if err != nil {
		return horizon, err
	}
	last = min(last, c.Spool.Held())

	err = rows.RecentPoints(func(p catalog.Point) error {
		switch {
		case horizon.Number != 0 && p.Number > last:
			return local.ErrStop
		case horizon.Number == 0 || p.Through != horizon.Through:
			horizon = p
		}
		return nil
	})
	return horizon, err
}

// measure finds how much of each segment is live.
func (c *collection) measure(ctx context.Context) error {
	tally, err := c.Index.Tally()
	if err != nil {
		return err
	}
	c.segments, c.space = make(segmentTable, 0, tally.Total.Segments), Space{}

	err = c.snapshot.Rows().Segments(segment.ID{}, func(r segment.Record) error {
		c.segments = append(c.segments, segmentUse{id: r.ID, size: int64(r.Size), stored: r.ShardSize() * int64(r.Params.Servers)})
		c.space.DataBytes += int64(r.Size)
		return nil
	})
	if err != nil {
		return err
	}

	return c.eachBlob(ctx, func(b repair.Blob, needed need) error {
		live := needed != unneeded
		if needed == neededNow {
			c.space.Live += int64(b.At.Length)
		} else if live {
			c.space.History += int64(b.At.Length)
		}

		use := c.segments.find(b.At.Segment)
		if use == nil {
			if live {
				return fmt.Errorf("%w: segment %s has no record", local.ErrIndexDamaged, b.At.Segment)
			}
			return nil
		}

		if use.rows++; live {
			use.live += int64(b.At.Length)
		} else {
			use.deadRows++
		}
		return nil
	})
}

func (c *collection) choose(spared map[segment.ID]bool) {
	params := c.Repairer.Mover.Params()
	c.gatherSmall(spared)

	for use := range c.segments.all {
		if use.doomed || spared[use.id] {
			continue
		}

		// What is live would be padded again.
		use.live = min(int64(params.Padded(int(use.live))), max(use.size, use.live))

		if use.live == 0 || (float64(use.live) < repackBelow*float64(use.size) && c.Blobs.Health.CanLeanOn(use.id)) {
			c.doom(use, use.stored*use.live/use.size)
		}
	}
}

// gatherSmall dooms what a trickle of commits has left, since each segment costs padding, parity and requests.
func (c *collection) gatherSmall(spared map[segment.ID]bool) {
	var (
		small []*segmentUse
		live  int64
	)

	usual := int64(c.Repairer.Mover.SegmentSize())
	for use := range c.segments.all {
		if use.live > 0 && use.live < usual/smallPart && use.rows-use.deadRows < manyBlobs && !spared[use.id] && c.Blobs.Health.CanLeanOn(use.id) {
			small, live = append(small, use), live+use.live
		}
	}

	// Where room is short, each is copied alone.
	if c.tight || len(small) < cmp.Or(c.MinGathered, minGathered) {
		return
	}

	params, size := c.Repairer.Mover.Params(), min(live, usual)
	stored := segment.Record{Params: params, Size: params.Padded(int(size))}.ShardSize() * int64(params.Servers)
	for _, use := range small {
		c.doom(use, stored*use.live/size)
	}
}

// doom puts a segment in the plan. Its live blobs will take some bytes elsewhere.
func (c *collection) doom(use *segmentUse, takes int64) {
	use.doomed, use.gain = true, max(use.stored-takes, 0)
	c.count(use, 1)
}

// spare takes a segment back out of the plan.
func (c *collection) spare(id segment.ID) {
	if use := c.segments.find(id); use.doomed {
		use.doomed = false
		c.count(use, -1)
	}
}

func (c *collection) count(use *segmentUse, times int64) {
	if c.result.BytesFreed += times * use.gain; use.live == 0 {
		c.result.DeadSegments += times
	} else {
		c.result.RepackedSegments += times
	}
}
