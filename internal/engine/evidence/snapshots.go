package evidence

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// acceptedKey is the note of how many of a segment's blobs the user knows to be lost.
func acceptedKey(id segment.ID) string { return catalog.NoteKey("accepted/" + id.String()) }

// AcceptLosses ends the reports of what snapshots have lost so far.
func (a *Assessor) AcceptLosses(ctx context.Context) error {
	_, lost, err := a.lossesNow(ctx)
	if err != nil {
		return err
	}

	return a.Spool.Update(func(u *local.Update) error {
		for id, s := range lost.segments {
			if accepted, _ := u.Number(acceptedKey(id)); s.lost > accepted {
				u.Set(acceptedKey(id), catalog.EncodeNumber(s.lost))
			}
		}
		return nil
	})
}

// snapshotLosses reports the newest few snapshots that need a lost blob for a version which the
// present no longer has.
func (a *Assessor) snapshotLosses(ctx context.Context, lost losses) (notices []health.Notice, err error) {
	const reported = 3

	var snapshots []local.NamedPoint
	fresh := make(map[segment.ID]lossySegment)

	err = a.Spool.View(func(rows local.Rows) (err error) {
		for id, s := range lost.segments {
			if accepted, _ := rows.Number(acceptedKey(id)); s.lost > accepted {
				fresh[id] = s
			}
		}
		snapshots, err = rows.Snapshots()
		return err
	})
	if err != nil || len(fresh) == 0 || len(snapshots) == 0 {
		return nil, err
	}
	isLost := func(at catalog.Location) bool { return fresh[at.Segment].loses(at) }

	harmed, err := a.harmedSnapshots(ctx, snapshots, isLost)
	for i := len(snapshots) - 1; i >= 0 && len(notices) < reported && err == nil; i-- {
		if s := snapshots[i]; harmed[i] {
			notice := health.Notice{Time: s.Time, Cause: fmt.Sprintf("snapshot %q was made as commit %d, and a part of it is now lost", s.Name, s.Number)}

			past := Files{Tree: a.files.Tree.At(s.Point), Spool: a.Spool}
			if notice.Files, err = past.Needing(ctx, nil, isLost); errors.Is(err, local.ErrExpired) {
				err = nil
			} else if len(notice.Files) > 0 {
				notices = append(notices, notice)
			}
		}
	}
	return notices, err
}

// harmedSnapshots marks, for each past extent that is lost, the newest snapshot that has it.
func (a *Assessor) harmedSnapshots(ctx context.Context, snapshots []local.NamedPoint, isLost func(catalog.Location) bool) (map[int]bool, error) {
	frozen, err := a.Spool.Freeze()
	if err != nil {
		return nil, err
	}
	defer frozen.Close()

	harmed := make(map[int]bool)
	return harmed, frozen.View(func(rows local.Rows) error {
		return frozen.Versions(catalog.ExtentPrefix, func(v catalog.Version) error {
			end, _ := slices.BinarySearchFunc(snapshots, v.Until, func(s local.NamedPoint, batch uint64) int { return cmp.Compare(s.Through, batch) })
			if v.Until >= local.Present || end == 0 || snapshots[end-1].Through < v.Since {
				return nil
			}

			extent, err := catalog.DecodeExtent(v.Key, v.Value)
			if at, missing := rows.Location(extent.Blob); missing == nil && isLost(at) {
				harmed[end-1] = true
			}
			return cmp.Or(err, ctx.Err())
		})
	})
}

// backupAge finds the series of backups that has waited longest for a complete snapshot. Without
// such a series, any snapshot counts.
func (a *Assessor) backupAge(e *health.Evidence) error {
	if a.BackupDue == 0 {
		return nil
	}

	return a.Spool.View(func(rows local.Rows) error {
		snapshots, err := rows.Snapshots()
		complete, watched := make(map[string]time.Time), make(map[string]bool)
		for _, s := range snapshots {
			if s.Failed == 0 {
				e.LastBackup, complete[s.Name] = s.Time, s.Time
			}
			if s.Source != "" && !slices.Contains(a.BackupRetired, s.Name) {
				watched[s.Name] = true
			}
		}

		// A date far in the future is a wrong clock's, and would hide any failure.
		age := func(t time.Time) time.Duration { return a.Now().Sub(t).Abs() }
		for _, name := range slices.Sorted(maps.Keys(watched)) {
			if e.LastSeries == "" || age(complete[name]) > age(e.LastBackup) {
				e.LastSeries, e.LastBackup = name, complete[name]
			}
		}
		e.BackupOverdue = age(e.LastBackup) > a.BackupDue
		return err
	})
}
