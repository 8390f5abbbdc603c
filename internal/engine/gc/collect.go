package gc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/engine/repair"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers/retention"
)

const (
	// The rows of this many blobs are in memory at once.
	rowsPerWave = 1 << 20

	// The first commit must fit in a full server's reserve. Each one makes room for a larger.
	firstCommitRows = 1500
	maxCommitRows   = 96_000
	commitGrowth    = 8
)

// victim is a doomed segment with its blobs.
type victim struct {
	id         segment.ID
	dead, live []repair.Blob
}

func (v *victim) rows() int { return len(v.dead) + len(v.live) + 1 }

// collect starts with the dead segments that free the most for each row, since they need no room.
func (c *collection) collect(ctx context.Context) error {
	var doomed []*segmentUse
	for use := range c.segments.all {
		if use.doomed {
			doomed = append(doomed, use)
		}
	}
	slices.SortFunc(doomed, func(x, y *segmentUse) int {
		return cmp.Or(cmp.Compare(x.live, y.live), cmp.Compare(y.stored/int64(y.rows+1), x.stored/int64(x.rows+1)))
	})

	for limit := firstCommitRows; len(doomed) > 0; {
		victims, err := c.gather(ctx, doomed)
		if err != nil {
			return err
		}
		doomed = doomed[len(victims):]

		for len(victims) > 0 {
			round := victims[:c.roundLength(victims, limit)]
			if again, err := c.drop(ctx, round); err != nil {
				return err
			} else if !again {
				victims, limit = victims[len(round):], min(limit*commitGrowth, maxCommitRows)
			}
		}
	}
	return c.forgetOthers(ctx)
}

// gather finds the blobs of the leading segments.
func (c *collection) gather(ctx context.Context, doomed []*segmentUse) (victims []*victim, err error) {
	byID := make(map[segment.ID]*victim)
	for rows := 0; len(victims) < len(doomed) && rows < rowsPerWave; {
		v := &victim{id: doomed[len(victims)].id}
		victims, byID[v.id], rows = append(victims, v), v, rows+int(c.segments.find(v.id).rows)
	}

	return victims, c.eachBlob(ctx, func(b repair.Blob, needed need) error {
		if v := byID[b.At.Segment]; v != nil && needed != unneeded {
			v.live = append(v.live, b)
		} else if v != nil {
			v.dead = append(v.dead, b)
		}
		return nil
	})
}

// roundLength counts the leading victims that share a commit. Their live blobs make one new segment.
func (c *collection) roundLength(victims []*victim, limit int) int {
	rows, live := 0, int64(0)

	for i, v := range victims {
		rows, live = rows+v.rows(), live+c.segments.find(v.id).live

		// Nothing that needs room holds up what needs none.
		mixed := live > 0 && (c.tight || len(victims[0].live) == 0)
		if i > 0 && (rows > limit || live > int64(c.Repairer.Mover.SegmentSize()) || mixed) {
			return i
		}
	}
	return len(victims)
}

// drop copies the victims' live blobs, commits, and deletes their shards. It reports whether
// to try again with fewer of them.
func (c *collection) drop(ctx context.Context, victims []*victim) (again bool, err error) {
	copies, err := c.copyLive(ctx, victims)
	if errors.Is(err, repair.ErrWeaker) || errors.Is(err, segment.ErrTooFewServers) {
		if again, c.tight = len(victims) > 1, true; !again {
			c.spare(victims[0].id)
			c.shortfall = errkind.Errorf(errkind.ErrDegraded, "not all space was reclaimed, because a segment could not be repacked: %v", err)
		}
		return again, nil
	} else if err != nil {
		return false, err
	}

	shards := make(sized)
	err = c.Pass(ctx, func(uint64) (remedy commit.Remedy, err error) {
		remedy, c.space.DataBytes = copies.Remedy, c.space.DataBytes+copies.Bytes
		remedy.Changes = append(remedy.Changes, c.horizonRow())

		for _, v := range victims {
			if copies.Unreadable[v.id] {
				c.Logger.Warnf("segment %s stays as it is, since not all of it can be read; run `fmsrfs fsck --full`", v.id)
				c.spare(v.id)
			}
			if remedy.Changes = append(remedy.Changes, c.forget(v.dead)...); !c.segments.find(v.id).doomed {
				continue
			}

			record, err := c.Spool.Segment(v.id)
			if err != nil {
				return remedy, err
			}
			for _, server := range (record.Holders() & c.Pool.All()).Indexes() {
				shards[commit.Object{Server: server, Name: record.ShardName(server)}] = record.ShardSize()
			}

			c.dropped[v.id], c.space.DataBytes = true, c.space.DataBytes-int64(record.Size)
			remedy.Changes = append(remedy.Changes, repair.Removals(v.id)...)
		}
		return remedy, nil
	})
	if err != nil {
		return false, errors.Join(fmt.Errorf("nothing more was deleted: %w", err), c.Ledger.Reconcile())
	}
	return false, errkind.First(func() error { return c.forgetFacts(victims) }, func() error { return c.delete(ctx, shards) })
}

// copyLive never trades a segment for one that fewer servers have.
func (c *collection) copyLive(ctx context.Context, victims []*victim) (repair.Copies, error) {
	var live []repair.Blob

	mayLack := c.Pool.All()
	for _, v := range victims {
		live, mayLack = append(live, v.live...), mayLack&c.Ledger.Brief(v.id).Wanting()
	}

	return c.Repairer.Mover.CopyAll(ctx, live, mayLack)
}

func (c *collection) horizonRow() catalog.Change {
	return catalog.Change{Key: catalog.HorizonKey, Value: catalog.EncodeNumber(c.kept.Horizon.Number)}
}

// forget returns the removals of dead blobs, except those that have come back to life.
// No file may change meanwhile.
func (c *collection) forget(dead []repair.Blob) (changes []catalog.Change) {
	for _, b := range dead {
		if c.Blobs.Pinned(b.ID) {
			c.spare(b.At.Segment)
		} else {
			changes = append(changes, catalog.Change{Key: catalog.BlobKey(b.ID), Removed: true})
		}
	}
	return changes
}

func (c *collection) forgetFacts(victims []*victim) error {
	var gone []segment.ID
	for _, v := range victims {
		if c.dropped[v.id] {
			gone = append(gone, v.id)
		}
	}
	return errors.Join(c.Comparer.Tokens.Drop(gone), c.Ledger.Reconcile())
}

// delete first gives the catalog to the servers that lack it. One that is too full for
// that gets it once there is room.
func (c *collection) delete(ctx context.Context, objects sized) error {
	var touched segment.ServerSet
	_ = c.Repairer.RepairCatalog(ctx, c.Pool.All(), &touched) // Delete says if too few have it

	// What an earlier step could not delete may go now.
	maps.DeleteFunc(c.held, func(o commit.Object, _ retention.Held) bool { _, again := objects[o]; return again })

	return c.DeleteTelling(ctx, objects.inOrder(), func(o commit.Object, held *retention.Held) {
		c.held[o] = retention.Held{Bytes: cmp.Or(held.Bytes, objects[o]), Cause: held.Cause}
	})
}

// forgetOthers removes the dead blobs of the segments that stay, and commits the horizon
// if nothing else has.
func (c *collection) forgetOthers(ctx context.Context) error {
	var dead []repair.Blob

	flush := func() error {
		defer func() { dead = dead[:0] }()

		return c.Pass(ctx, func(uint64) (commit.Remedy, error) {
			return commit.Remedy{Changes: append(c.forget(dead), c.horizonRow())}, nil
		})
	}

	if slices.ContainsFunc(c.segments, func(u segmentUse) bool { return !u.doomed && u.deadRows > 0 }) {
		err := c.eachBlob(ctx, func(b repair.Blob, needed need) error {
			if use := c.segments.find(b.At.Segment); use != nil && !use.doomed && needed == unneeded {
				dead = append(dead, b)
			}
			if len(dead) < maxCommitRows {
				return nil
			}
			return flush()
		})
		if err != nil {
			return err
		}
	}

	if len(dead) == 0 && c.horizonIsCommitted() {
		return nil
	}
	return flush()
}

func (c *collection) horizonIsCommitted() bool {
	snapshot := c.Index.Snapshot()
	defer snapshot.Close()

	number, err := snapshot.Rows().Number(catalog.HorizonKey)
	return err == nil && number == c.kept.Horizon.Number
}
