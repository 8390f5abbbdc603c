package archive

import (
	"cmp"
	"context"
	"path"
	"path/filepath"
	"strings"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/browse"
	"github.com/fmsrfs/fmsrfs/internal/engine/vouch"
	"github.com/fmsrfs/fmsrfs/internal/local"
)

// Snapshot is a named commit of the whole archive, which GC keeps. Those of one name are a series.
type Snapshot struct {
	Name   string    `json:"name"`
	Commit uint64    `json:"commit"`
	Time   time.Time `json:"time"`
	// Incomplete means that its backup failed for some files, which Failed counts. It has
	// them as they were before, if at all.
	Incomplete bool  `json:"incomplete"`
	Failed     int64 `json:"failed"`
	// DataBytes is the size of all the archive's segments at that time.
	DataBytes int64 `json:"data_bytes"`
}

func snapshotOf(s local.NamedPoint) Snapshot {
	return Snapshot{Name: s.Name, Commit: s.Number, Time: s.Time, Incomplete: s.Failed > 0, Failed: s.Failed, DataBytes: s.DataBytes}
}

// Snapshots returns them all, the oldest first.
func (a *Archive) Snapshots(ctx context.Context) (snapshots []Snapshot, err error) {
	a.follower.CatchUpOrWarn(ctx)
	return a.snapshots()
}

func (a *Archive) snapshots() (snapshots []Snapshot, err error) {
	found, err := a.browser.Snapshots()
	for _, s := range found {
		snapshots = append(snapshots, snapshotOf(s))
	}
	return snapshots, err
}

// CreateSnapshot makes a snapshot of all closed files, and fails as Sync does. The first one
// upgrades the archive's format.
func (a *Archive) CreateSnapshot(ctx context.Context, name string) (Snapshot, error) {
	if err := vouch.CheckName(name); err != nil {
		return Snapshot{}, err
	}
	return a.snapshot(ctx, catalog.Snapshot{Name: name})
}

func (a *Archive) snapshot(ctx context.Context, s catalog.Snapshot) (Snapshot, error) {
	made, err := a.syncer.Snapshot(ctx, s, a.dataBytes)
	if err != nil {
		return Snapshot{}, err
	}
	return snapshotOf(made), a.sync(ctx, 0)
}

// dataBytes is for display, and can bear an error.
func (a *Archive) dataBytes() int64 {
	census, _, _ := a.totals.Get()
	return census.DataBytes
}

// DeleteSnapshot removes one, so that GC can free what only it needs. A time must leave no
// doubt which is meant.
func (a *Archive) DeleteSnapshot(ctx context.Context, at Point) (Snapshot, error) {
	s, err := a.browser.Snapshot(browse.When(at))
	if err = cmp.Or(a.state.Spool.Refusal(), err); err != nil {
		return Snapshot{}, err
	}
	return snapshotOf(s), a.syncer.DeleteSnapshot(ctx, s.Snapshot)
}

// BackupOptions change how Backup copies. Delete is always set.
type BackupOptions struct {
	PutOptions
	// Name is the snapshot's; by default the last name of the destination.
	Name string
	// Force accepts a source without any file, although the destination has some.
	Force bool
}

// BackupResult is what a Backup did.
type BackupResult struct {
	TransferResult
	// Snapshot is nil if none was made.
	Snapshot *Snapshot `json:"snapshot"`
}

// Backup makes dest a mirror of src, and then makes a snapshot. It does that even if some files
// fail, and marks the snapshot as incomplete.
func (a *Archive) Backup(ctx context.Context, src, dest string, o BackupOptions) (result BackupResult, err error) {
	name := cmp.Or(o.Name, strings.Trim(path.Base(path.Clean("/"+dest)), "/@ "), "root")
	if err := vouch.CheckName(name); err != nil {
		return result, err
	}

	source, err := filepath.Abs(src)
	if err != nil {
		return result, err
	}
	if earlier := a.browser.LastSource(name); earlier != "" && earlier != source && dest == filepath.Base(source) {
		a.logger.Warnf("%q was a backup of %s, and now mirrors %s instead; to back up both, give each a DEST with a last name of its own", dest, earlier, source)
	}

	options := o.options()
	options.Delete, options.NeedsFiles = true, !o.Force

	result.TransferResult, err = a.put(ctx, src, dest, options, func(ctx context.Context, failed int) error {
		made, err := a.snapshot(ctx, catalog.Snapshot{Name: name, Failed: int64(failed), Source: source})
		if made.Commit != 0 {
			result.Snapshot = &made
		}
		return err
	})
	return result, err
}
