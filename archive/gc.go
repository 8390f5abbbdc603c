package archive

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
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
	if err := a.maintenance.Take(ctx); err != nil {
		return GCResult{}, err
	}
	defer a.maintenance.Give()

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

	if err := c.plan(ctx, o.Keep); err != nil {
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
