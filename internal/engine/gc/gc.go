// Package gc expires history and reclaims the space that no kept point needs. It writes
// the new, commits, and only then deletes the old. It works on full servers and behind a
// spool that cannot drain: it frees what needs no room first, and drops pending data that
// is dead.
//
// The caller admits one check, repair or gc at a time.
package gc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/blobstore"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/engine/evidence"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/engine/repair"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// Options say what to keep; see archive.GCOptions.
type Options struct {
	Keep   time.Duration
	Rules  Rules
	DryRun bool
}

// Result is what gc reclaimed, or would; see archive.GCResult.
type Result struct {
	Counts
	// BytesHeld stay in buckets as old versions. Warnings say where, and why.
	BytesHeld int64
	Warnings  []string
	Space     Space
}

// Space is the bytes of the blobs that stay, and of their segments. It leaves out what was written meanwhile.
type Space struct{ Live, History, DataBytes int64 }

// Counts are zero if there is nothing to do.
type Counts struct {
	ExpiredPoints, ExpiredSnapshots, DeadSegments, RepackedSegments, Leftovers, BytesFreed int64
}

// Uploads is what gc needs of the uploader.
type Uploads interface {
	Flush(context.Context) error
	ClearWay(context.Context) error
	Stop(context.Context) (resume func(), err error)
}

// Collector collects an archive's garbage.
type Collector struct {
	*commit.Committer
	Comparer evidence.Comparer
	Assessor *evidence.Assessor
	Repairer *repair.Repairer
	Blobs    *blobstore.Store
	Uploads  Uploads

	// MergeForks takes in the files of other lines of commits, whose objects are no garbage until then.
	MergeForks func(context.Context) error
	Now        func() time.Time
	// MaxMarks bounds the marks in memory, and MinGathered is how many small segments are worth
	// gathering; 0 is the usual number.
	MaxMarks, MinGathered int
}

// collection is a Collect under way.
type collection struct {
	*Collector
	keep  time.Duration
	rules Rules
	// doubtful means that a later commit may exist, whose shards would look like leftovers.
	doubtful bool
	// bereft means that files are lost. Servers that were restored from a backup may have them as leftovers.
	bereft bool
	// tight means that room on the servers is short.
	tight bool
	// replaced is the largest removed file that stays because its name is in use again.
	replaced removedFile
	result   Counts

	// These are of the current pass over the archive.
	snapshot *local.Snapshot
	kept     catalog.Kept
	marks    *markSet
	// expired are the snapshots that have yet to be removed.
	expired  []local.NamedPoint
	segments segmentTable
	space    Space

	// listed has the leftovers and unfinished files that the first listing showed.
	listed  map[commit.Object]bool
	dropped map[segment.ID]bool
	// readable has the shards among the last listing's leftovers that a read could still use.
	readable map[commit.Object]bool
	// fresh means that some leftover has yet to be deleted for the first time.
	fresh bool
	held  holdings
	// shortfall is why some space stays taken, although the rest of the work went on.
	shortfall error
}

// Collect needs every server. It can be interrupted at any moment, and files can be
// written while it runs.
func (g *Collector) Collect(ctx context.Context, o Options) (Result, error) {
	if o.Keep < 0 || !o.Rules.valid() {
		return Result{}, errkind.Invalidf("the period or a number of snapshots to keep is negative")
	}

	c := &collection{Collector: g, keep: o.Keep, rules: o.Rules, dropped: make(map[segment.ID]bool), held: make(holdings)}
	err := c.run(ctx, o.DryRun)
	return c.held.settle(Result{Counts: c.result, Space: c.space}, g.Pool, o.DryRun), err
}

func (c *collection) run(ctx context.Context, dry bool) error {
	if err := c.prove(ctx); err != nil {
		return err
	}

	// Whatever is written from here on is either in the snapshot or pinned.
	defer c.Blobs.StartPinning()()

	if stuck := c.Uploads.Flush(ctx); stuck != nil {
		if err := cmp.Or(c.Spool.Refusal(), ctx.Err(), c.Uploads.ClearWay(ctx)); err != nil {
			return fmt.Errorf("nothing was deleted: %w", err)
		}
		if c.tight = true; !dry {
			return c.collectBehindQueue(ctx)
		}
	}

	if err := c.pass(ctx, dry); err != nil || dry {
		return err
	}
	return c.finish(ctx)
}

// prove has every server show that the head is the newest, and leaves no fork open.
func (c *collection) prove(ctx context.Context) error {
	proof, err := c.Comparer.RequireAll(ctx)
	if err != nil {
		return err
	}
	c.doubtful, c.tight = proof.Beyond, c.Pool.Full() != 0

	return errkind.First(
		func() error { _, err := c.Comparer.Survey(ctx, c.Pool.All(), false); return err },
		func() error {
			// A merge that only waits for room is no obstacle; see leftovers.
			failure := c.MergeForks(ctx)
			if forks, err := c.Forks(); err != nil || len(forks) > 0 {
				return cmp.Or(failure, err)
			}
			return ctx.Err()
		},
		func() error {
			known, err := c.Assessor.Evidence(ctx, evidence.Scope{})
			c.bereft = len(known.LostFiles) > 0
			c.doubtful = c.doubtful || c.bereft
			return err
		})
}

// pass plans, and unless dry, drops and repacks segments.
func (c *collection) pass(ctx context.Context, dry bool) error {
	spared, err := c.pinPending()
	if err != nil {
		return err
	}

	c.snapshot = c.Index.Snapshot()
	defer c.snapshot.Close()

	c.marks = &markSet{dir: string(c.Home), limit: cmp.Or(c.MaxMarks, maxMarks)}
	defer c.marks.close()

	if err := c.plan(ctx, spared); err != nil {
		return fmt.Errorf("nothing more was deleted, because the scan is incomplete: %w", home.WithRecoveryHint(err))
	}
	if dry || c.result == (Counts{}) {
		return nil
	}
	return errkind.First(func() error { return c.expire(ctx) }, func() error { return c.collect(ctx) })
}

// expire removes the snapshots that the rules have let go, before anything that they need.
func (c *collection) expire(ctx context.Context) error {
	if len(c.expired) == 0 {
		return nil
	}

	var remedy commit.Remedy
	for _, s := range c.expired {
		remedy.Changes = append(remedy.Changes, catalog.Change{Key: s.Key(), Removed: true})
	}
	return c.Pass(ctx, func(uint64) (commit.Remedy, error) { return remedy, nil })
}

// pinPending keeps the blobs that pending batches lean on, and returns the segments that
// they lead blobs to.
func (c *collection) pinPending() (map[segment.ID]bool, error) {
	spared := make(map[segment.ID]bool)

	return spared, c.Spool.EachPending(func(change catalog.Change) error {
		switch {
		case change.Removed:
		case change.Key[:1] == catalog.ExtentPrefix:
			extent, err := catalog.DecodeExtent(change.Key, change.Value)
			c.Blobs.Pin(extent.Blob)
			return err
		case change.Key[:1] == catalog.BlobPrefix:
			at, err := catalog.DecodeLocation(change.Value)
			spared[at.Segment] = true
			return err
		}
		return nil
	})
}

// finish frees the log with a checkpoint, and deletes the leftovers.
func (c *collection) finish(ctx context.Context) error {
	if c.result == (Counts{}) {
		return c.noteSwept()
	}

	// For old versions alone no checkpoint is due, and it would leave the last one locked and dead.
	if c.fresh || c.result != (Counts{Leftovers: c.result.Leftovers, BytesFreed: c.result.BytesFreed}) {
		if err := c.Index.Prune(c.kept); err != nil {
			return err
		}

		// Its commit also ends any clone of this home that has uploaded shards and no commit yet.
		if err := c.Checkpoint(ctx); err != nil {
			return fmt.Errorf("not all space was reclaimed: %w; run gc again", err)
		}
	}
	if err := c.sweep(ctx); err != nil {
		return fmt.Errorf("not all space was reclaimed: %w; run gc again", err)
	}

	// Before the spool drains into the room, so that the next gc has its reserve too.
	c.Pool.FillReserves(ctx, c.Pool.All())

	if c.result.BytesFreed > 0 {
		for _, server := range c.Pool.Members() {
			server.ForgetWriteFailure()
		}
	}
	return errors.Join(c.Ledger.Edit(c.Pool.All(), func(_ int, facts *ledger.Server) { facts.Full = false }), c.shortfall)
}
