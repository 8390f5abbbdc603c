package archive

import (
	"context"
	"errors"
	"slices"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/damage"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const rowsPerUpdate = 4096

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

	left, err := c.a.moveBlobs(ctx, moving)
	for id := range left {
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
