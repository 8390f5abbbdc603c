package archive

import (
	"context"
	"fmt"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// Point is a moment in the archive's history: a commit, or else the last commit
// at or before a time. The zero Point is now.
type Point struct {
	Commit uint64
	Time   time.Time
}

// Commit is a point that can be restored.
type Commit struct {
	Number uint64    `json:"commit"`
	Time   time.Time `json:"time"`
	// Changes counts the catalog rows that it changed, and Bytes the data that it added.
	Changes int64 `json:"changes"`
	Bytes   int64 `json:"bytes"`
}

// History returns the points that can be restored, the oldest first.
func (a *Archive) History(ctx context.Context) (commits []Commit, err error) {
	a.follower.CatchUpOrWarn(ctx)

	err = a.eachPoint(func(p catalog.Point) error {
		commits = append(commits, Commit{Number: p.Number, Time: p.Time, Changes: p.Changes, Bytes: p.Bytes})
		return nil
	})
	return commits, err
}

// treeAt returns the files as of a point.
func (a *Archive) treeAt(ctx context.Context, at Point) (*tree.Tree, error) {
	a.follower.CatchUpOrWarn(ctx)

	if at == (Point{}) {
		return a.tree, nil
	}
	point, err := a.findPoint(at)
	if err != nil {
		return nil, err
	}
	return a.tree.At(point.Through), nil
}

func (a *Archive) eachPoint(visit func(catalog.Point) error) error {
	return a.state.Spool.View(func(rows local.Rows) error { return rows.Points(visit) })
}

func (a *Archive) findPoint(at Point) (found catalog.Point, err error) {
	var (
		oldest, newest catalog.Point
		// A wrong clock leaves dates out of order. The nearest one wins, and none from
		// before history began.
		nearest time.Time
	)

	err = a.eachPoint(func(p catalog.Point) error {
		if oldest.Number == 0 && p.Time.Before(time.Now()) {
			nearest = p.Time
		}
		if newest = p; oldest.Number == 0 {
			oldest = p
		}
		if p.Number == at.Commit || (at.Commit == 0 && !p.Time.After(at.Time) && !p.Time.Before(nearest)) {
			found, nearest = p, p.Time
		}
		return nil
	})

	switch {
	case err != nil || found.Number != 0:
		return found, err
	case at.Commit != 0:
		return found, fmt.Errorf("there is no commit %d; `fmsrfs history` lists those from %d to %d", at.Commit, oldest.Number, newest.Number)
	default:
		return found, fmt.Errorf("history begins at %s, after that time; `fmsrfs history` lists the points", oldest.Time.Format(time.DateTime))
	}
}
