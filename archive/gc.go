package archive

import (
	"context"
	"errors"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/engine/browse"
	"github.com/fmsrfs/fmsrfs/internal/engine/gc"
)

// GCOptions say what to keep.
type GCOptions struct {
	// Keep is how far back the archive stays restorable. Zero keeps the present only.
	Keep time.Duration
	// Snapshots thins each series. Snapshots outlast Keep, and the zero value keeps them all.
	Snapshots Retention
	// DryRun only counts.
	DryRun bool
}

// Forever, as Keep, expires no point.
const Forever = units.Forever

// Retention says which snapshots of a series stay: the Last ones, and the newest in each of the
// last days, weeks, months and years that have one, in local time. The newest complete one stays too.
type Retention struct{ Last, Daily, Weekly, Monthly, Yearly int }

// GCResult is what gc reclaimed, or would.
type GCResult struct {
	ExpiredPoints    int64 `json:"expired_points"`
	ExpiredSnapshots int64 `json:"expired_snapshots"`
	DeadSegments     int64 `json:"dead_segments"`
	RepackedSegments int64 `json:"repacked_segments"`
	// Leftovers counts objects that nothing names: those of interrupted uploads,
	// replaced shards, and the log before its checkpoint.
	Leftovers  int64 `json:"leftovers"`
	BytesFreed int64 `json:"bytes_freed"`
	// BytesHeld were not freed, since buckets keep them as old versions: locked, or for want of a permission.
	BytesHeld int64 `json:"bytes_held"`
}

// GC drops the points older than the period, and reclaims what no other point
// needs. It needs every server, but neither room on them nor an empty spool. It can be
// interrupted at any moment, and files can be written while it runs. It also extends the locks that are due.
func (a *Archive) GC(ctx context.Context, o GCOptions) (GCResult, error) {
	var result gc.Result

	err := a.maintain(ctx, func() (err error) {
		result, err = a.collector.Collect(ctx, gc.Options{Keep: o.Keep, Rules: gc.Rules(o.Snapshots), DryRun: o.DryRun})
		for _, warning := range result.Warnings {
			a.logger.Warn(warning)
		}
		if o.DryRun || errors.Is(err, ErrInvalid) {
			return err
		}

		// Afterwards, so that nothing dead is locked anew, and even if a server was away.
		if err = errors.Join(err, a.locks.Extend(ctx, nil)); err != nil {
			return err
		}

		space := browse.Space{Live: result.Space.Live, History: result.Space.History}
		if err := errors.Join(a.copier.ForgetRemoved(), a.browser.NoteSpace(space, result.Space.DataBytes)); err != nil {
			a.logger.WithError(err).Warn("could not bring the home's notes up to date")
		}
		return nil
	})

	return GCResult{
		ExpiredPoints: result.ExpiredPoints, ExpiredSnapshots: result.ExpiredSnapshots, DeadSegments: result.DeadSegments,
		RepackedSegments: result.RepackedSegments, Leftovers: result.Leftovers, BytesFreed: result.BytesFreed, BytesHeld: result.BytesHeld,
	}, err
}
