package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/damage"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	// A segment is repacked when less than this share of it is live.
	repackBelow = 0.5
	// One run moves about this many blobs at most; the next goes on.
	maxMovedBlobs = 1 << 20
	rowsPerUpdate = 4096
)

// GCOptions say what to keep.
type GCOptions struct {
	// Keep is how far back the archive stays restorable. Zero keeps the present only.
	Keep time.Duration
	// DryRun only counts.
	DryRun bool

	maxMarks int // for tests
}

// GCResult is what gc reclaimed, or would.
type GCResult struct {
	ExpiredPoints    int64 `json:"expired_points"`
	DeadSegments     int64 `json:"dead_segments"`
	RepackedSegments int64 `json:"repacked_segments"`
	// Leftovers counts objects that nothing names: those of interrupted uploads,
	// replaced shards, and the log before its checkpoint.
	Leftovers  int64 `json:"leftovers"`
	BytesFreed int64 `json:"bytes_freed"`
}

// GC drops the points older than the period, and reclaims what no other point
// needs. It needs every server. It can be interrupted at any moment, and files can
// be written while it runs.
func (a *Archive) GC(ctx context.Context, o GCOptions) (GCResult, error) {
	if o.Keep < 0 {
		return GCResult{}, invalid("the period to keep is negative")
	}
	if err := a.maintenance.take(ctx); err != nil {
		return GCResult{}, err
	}
	defer a.maintenance.give()

	if err := a.requireAllServers(ctx); err != nil {
		return GCResult{}, err
	}

	// Whatever is written from here on is either in the snapshot or pinned.
	defer a.content.StartPinning()()
	if err := a.flush(ctx); err != nil {
		return GCResult{}, a.stillPending(err)
	}

	c := &collection{a: a, snapshot: a.index.Snapshot(), segments: make(map[segment.ID]*segmentUse), maxMarks: cmp.Or(o.maxMarks, maxMarks)}
	defer c.snapshot.Close()

	if err := c.plan(ctx, time.Now().Add(-o.Keep)); err != nil {
		return GCResult{}, fmt.Errorf("nothing was deleted, because the scan is incomplete: %w", withRecoveryHint(err))
	}
	if o.DryRun || c.result == (GCResult{}) {
		return c.result, nil
	}
	return c.result, c.collect(ctx)
}

// collection is a GC under way.
type collection struct {
	a        *Archive
	snapshot *cache.Snapshot
	horizon  catalog.Point
	maxMarks int
	segments map[segment.ID]*segmentUse
	// temporary holds the backends' unfinished files that the first listing showed.
	temporary map[storedObject]bool
	result    GCResult
}

type segmentUse struct {
	size, live, stored int64
	blobs              int32 // that are live
	doomed             bool  // it is to go, once its live blobs have moved
}

func (c *collection) plan(ctx context.Context, cutoff time.Time) error {
	rows := c.snapshot.Rows()

	// The last point before the period is how the archive stood when it began.
	err := rows.Points(func(p catalog.Point) error {
		if c.horizon.Number != 0 && p.Time.After(cutoff) {
			return cache.ErrStop
		}
		if c.horizon.Number != 0 && p.Through != c.horizon.Through {
			c.result.ExpiredPoints += int64(p.Number - c.horizon.Number)
			c.horizon = p
		} else if c.horizon.Number == 0 {
			c.horizon = p
		}
		return nil
	})
	if err != nil {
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

func (a *Archive) isPendingOrStored(id segment.ID) bool {
	if a.spool.Holds(id) {
		return true
	}
	_, err := a.segment(id)
	return err == nil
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

// collect writes the new, commits, and only then deletes the old.
func (c *collection) collect(ctx context.Context) error {
	a := c.a

	err := a.spool.Update(func(u *cache.Update) error {
		u.Set(catalog.HorizonKey, catalog.EncodeNumber(c.horizon.Number))
		return nil
	})
	if err != nil {
		return err
	}

	if err := c.emptySegments(ctx); err != nil {
		return err
	}
	if err := c.confirmRedundancy(ctx); err != nil {
		return err
	}
	if err := c.dropSegments(ctx); err != nil {
		return err
	}
	if err := a.index.Prune(c.horizon); err != nil {
		return err
	}

	// The checkpoint frees the log. While files pour in, that waits for the next gc.
	if err := a.committer.checkpoint(ctx); err != nil && !errors.Is(err, errIndexAhead) {
		return err
	}
	return c.sweep(ctx)
}

// emptySegments forgets the dead blobs, and moves the live ones out of the doomed
// segments.
func (c *collection) emptySegments(ctx context.Context) error {
	var dead, moving []locatedBlob

	err := c.eachBlob(ctx, func(b locatedBlob, live bool) (err error) {
		switch use := c.segments[b.at.Segment]; {
		case use == nil: // newer than the plan
		case !live:
			dead = append(dead, b)
		case use.doomed:
			moving = append(moving, b)
		}

		if len(dead) == rowsPerUpdate {
			err, dead = c.forget(dead), dead[:0]
		}
		return err
	})
	if err = errors.Join(err, c.forget(dead)); err != nil {
		return err
	}

	stuck, err := c.a.moveBlobs(ctx, moving)
	for id := range stuck {
		c.spare(id)
	}
	return err
}

// forget removes dead blobs, except those that have come back to life.
func (c *collection) forget(dead []locatedBlob) error {
	return c.a.spool.Update(func(u *cache.Update) error {
		for _, b := range dead {
			if c.a.content.Pinned(b.id) {
				c.spare(b.at.Segment)
			} else {
				u.Remove(catalog.BlobKey(b.id))
			}
		}
		return nil
	})
}

func (c *collection) spare(id segment.ID) {
	use := c.segments[id]
	if !use.doomed {
		return
	}

	use.doomed = false
	c.result.BytesFreed -= use.stored - use.stored*use.live/use.size
	if use.live == 0 {
		c.result.DeadSegments--
	} else {
		c.result.RepackedSegments--
	}
}

// confirmRedundancy keeps gc from trading whole segments for degraded ones.
func (c *collection) confirmRedundancy(ctx context.Context) error {
	a := c.a
	if err := a.flush(ctx); err != nil || a.ledger.Summary().Unwritten == 0 {
		return err
	}

	a.pool.Retry()
	if _, err := a.mend(ctx, mending{unwritten: a.pool.All()}); err != nil {
		return errorOf(ErrDegraded, "nothing was deleted, because a write is degraded: %v; run `fmsrfs sync`, and then gc again", err)
	}
	return nil
}

func (c *collection) dropSegments(ctx context.Context) error {
	a := c.a

	var doomed []segment.ID
	for id, use := range c.segments {
		if use.doomed {
			doomed = append(doomed, id)
		}
	}

	for some := range slices.Chunk(doomed, rowsPerUpdate) {
		err := a.spool.Update(func(u *cache.Update) error {
			for _, id := range some {
				u.Remove(catalog.SegmentKey(id))
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	if err := a.flush(ctx); err != nil {
		return err
	}

	for _, id := range doomed {
		if err := a.tokens.renew(id, nil); err != nil {
			return err
		}
	}
	return a.forgetStaleMarks()
}

// forgetStaleMarks drops what the ledger knows of segments that are gone.
func (a *Archive) forgetStaleMarks() error {
	return a.ledger.Each(func(id segment.ID, _ damage.Mark) error {
		if a.isPendingOrStored(id) {
			return nil
		}
		return a.ledger.Change(id, func(m *damage.Mark) { *m = damage.Mark{} })
	})
}
