package local

import (
	"errors"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

// ErrExpired reports a point in time that gc has dropped.
var ErrExpired = errors.New("gc has dropped that point; `fmsrfs history` lists those that are left")

// Point returns a commit's point.
func (r Rows) Point(number uint64) (catalog.Point, error) {
	return decodeRow(r, catalog.Key(catalog.PointPrefix, number), catalog.DecodePoint)
}

// horizon returns the point from which on gc has kept all; the zero Point before any gc.
func (r Rows) horizon() (catalog.Point, error) {
	number, err := r.Number(catalog.HorizonKey)
	if err != nil || number == 0 {
		return catalog.Point{}, err
	}
	return r.Point(number)
}

// RecentPoints visits the commits from the horizon on.
func (r Rows) RecentPoints(visit func(catalog.Point) error) error {
	horizon, err := r.Number(catalog.HorizonKey)
	if err != nil {
		return err
	}

	decode := func(_ string, value []byte) (catalog.Point, error) { return catalog.DecodePoint(value) }
	return scanRows(r, catalog.PointPrefix, catalog.Key(catalog.PointPrefix, max(horizon, 1)-1), decode, visit)
}

// Points returns the commits that can be restored, the oldest first.
func (r Rows) Points() ([]catalog.Point, error) {
	kept, err := r.Kept()
	if err != nil {
		return nil, err
	}

	points := kept.Earlier
	err = r.RecentPoints(func(p catalog.Point) error {
		points = append(points, p)
		return nil
	})
	return points, err
}

// NamedPoint is a snapshot with its point.
type NamedPoint struct {
	catalog.Snapshot
	catalog.Point
}

// Snapshots returns them all, the oldest first.
func (r Rows) Snapshots() (snapshots []NamedPoint, err error) {
	err = scanRows(r, catalog.SnapshotPrefix, "", catalog.DecodeSnapshot, func(s catalog.Snapshot) error {
		point, err := r.Point(s.Commit)
		if errors.Is(err, ErrNoRow) {
			return nil // only in a catalog with gaps, where no gc runs
		}

		snapshots = append(snapshots, NamedPoint{s, point})
		return err
	})
	return snapshots, err
}

// Kept returns which points can be restored.
func (r Rows) Kept() (catalog.Kept, error) {
	horizon, err := r.horizon()
	if err != nil {
		return catalog.Kept{}, err
	}

	snapshots, err := r.Snapshots()
	return Keeping(horizon, snapshots), err
}

// Keeping returns the points that a horizon and some snapshots keep.
func Keeping(horizon catalog.Point, snapshots []NamedPoint) catalog.Kept {
	kept := catalog.Kept{Horizon: horizon}
	for _, s := range snapshots {
		if s.Number < horizon.Number {
			kept.Earlier = append(kept.Earlier, s.Point)
		}
	}
	return kept
}

// checkKept fails once gc may have pruned a point's rows, which would read as holes and
// missing names.
func (r Rows) checkKept(p catalog.Point) error {
	horizon, err := r.horizon()
	if err != nil || p.Through >= horizon.Through {
		return err
	}

	if _, err = r.Get(catalog.Key(catalog.SnapshotPrefix, p.Number)); errors.Is(err, ErrNoRow) {
		return ErrExpired
	}
	return err
}

// ViewAt calls read with the namespace as it was after a commit.
func (s *Spool) ViewAt(p catalog.Point, read func(Rows) error) error {
	return s.view(func(base *Snapshot) error {
		if err := (Rows{s.live(base)}).checkKept(p); err != nil {
			return err
		}
		return read(base.At(p.Through))
	})
}

// Prune forgets the points that are not kept, and the versions that only they need.
func (x *Index) Prune(kept catalog.Kept) error {
	snapshot := x.Snapshot()
	defer snapshot.Close()

	doomed, ranges := remover{index: x}, make(map[uint64]bool)
	err := snapshot.Dump("", func(v catalog.Version) error {
		switch kind := v.Key[:1]; {
		case len(v.Key) < catalog.NumberedKeySize && kept.Needs(v):
		case !kept.Needs(v) && kind == catalog.InodePrefix:
			return doomed.add(historyKey(v.Key, v.Until), replacedKey(v.Key, v.Until))
		case !kept.Needs(v):
			return doomed.add(historyKey(v.Key, v.Until))
		case kind == catalog.InodePrefix:
			ranges[catalog.KeyNumber(v.Key)/inodesPerRange] = true
		case kind == catalog.PointPrefix && !kept.Has(catalog.KeyNumber(v.Key)):
			return doomed.add(currentTable+v.Key, catalog.Key(hashTable, catalog.KeyNumber(v.Key)))
		}
		return nil
	})
	if err != nil {
		return err
	}

	// The last range may be getting its first inode just now.
	last, err := snapshot.Rows().Number(catalog.LastInodeKey)
	if err != nil {
		return err
	}
	err = snapshot.scan(holderTable, "", "", func(v catalog.Version) error {
		if number := catalog.KeyNumber(holderTable + v.Key); !ranges[number] && number < last/inodesPerRange {
			return doomed.add(holderTable + v.Key)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return doomed.flush()
}
