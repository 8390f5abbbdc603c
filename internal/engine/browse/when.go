package browse

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
)

// Point returns the kept point that a When stands for.
func (b *Browser) Point(when When) (catalog.Point, error) {
	if when.Snapshot != "" {
		s, err := b.Snapshot(when)
		return s.Point, err
	}

	points, err := b.Points()
	if err != nil || len(points) == 0 {
		return catalog.Point{}, cmp.Or(err, local.ErrExpired)
	}
	oldest, newest := points[0], points[len(points)-1]

	// A wrong clock leaves dates out of order. The nearest one wins, and none from
	// before history began.
	var (
		found   catalog.Point
		nearest time.Time
	)
	if oldest.Time.Before(time.Now()) {
		nearest = oldest.Time
	}
	for _, p := range points {
		if p.Number == when.Commit || (when.Commit == 0 && !p.Time.After(when.Time) && !p.Time.Before(nearest)) {
			found, nearest = p, p.Time
		}
	}

	switch {
	case found.Number != 0:
		return found, nil
	case when.Commit != 0:
		return found, fmt.Errorf("there is no commit %d; `fmsrfs history` lists those from %d to %d", when.Commit, oldest.Number, newest.Number)
	default:
		return found, fmt.Errorf("history begins at %s, after that time; `fmsrfs history` lists the points", oldest.Time.Format(time.DateTime))
	}
}

// Snapshot returns the one snapshot that a When stands for. A time must leave no doubt: it is
// the very second of one, or there is just one in the day before it.
func (b *Browser) Snapshot(when When) (local.NamedPoint, error) {
	snapshots, err := b.Snapshots()
	if err != nil {
		return local.NamedPoint{}, err
	}
	where := func(holds func(local.NamedPoint) bool) []local.NamedPoint {
		return slices.DeleteFunc(slices.Clone(snapshots), func(s local.NamedPoint) bool { return !holds(s) })
	}
	within := func(span time.Duration) []local.NamedPoint {
		return where(func(s local.NamedPoint) bool { return !s.Time.After(when.Time) && when.Time.Sub(s.Time) < span })
	}

	var (
		found []local.NamedPoint
		what  string
	)
	switch {
	case when.Snapshot != "":
		found, what = where(func(s local.NamedPoint) bool { return s.Name == when.Snapshot }), fmt.Sprintf("called %q", when.Snapshot)
		found = found[max(len(found)-1, 0):]
	case when.Commit != 0:
		found, what = where(func(s local.NamedPoint) bool { return s.Number == when.Commit }), fmt.Sprintf("at commit %d", when.Commit)
	default:
		if found, what = within(time.Second), "in the day before "+when.Time.Format(time.DateTime); len(found) == 0 {
			found = within(units.Day)
		}
	}

	switch len(found) {
	case 0:
		return local.NamedPoint{}, fmt.Errorf("there is no snapshot %s; `fmsrfs snapshot list` shows them", what)
	case 1:
		return found[0], nil
	default:
		return local.NamedPoint{}, fmt.Errorf("there are %d snapshots %s; give the commit of one, from `fmsrfs snapshot list`", len(found), what)
	}
}
