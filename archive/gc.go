package archive

import (
	"context"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/engine/gc"
)

// GCOptions say what to keep.
type GCOptions struct {
	// Keep is how far back the archive stays restorable. Zero keeps the present only.
	Keep time.Duration
	// DryRun only counts.
	DryRun bool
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
// needs. It needs every server, but neither room on them nor an empty spool. It can be
// interrupted at any moment, and files can be written while it runs.
func (a *Archive) GC(ctx context.Context, o GCOptions) (GCResult, error) {
	var result gc.Result

	err := a.maintain(ctx, func() (err error) {
		result, err = a.collector.Collect(ctx, gc.Options(o))
		return err
	})
	return GCResult(result), err
}
