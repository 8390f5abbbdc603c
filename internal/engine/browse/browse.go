// Package browse answers questions about an archive's files, now and in its kept history:
// which points there are, what a path has held, where a name was, what has changed, and what
// takes the space. It reads the index only, and changes no row.
package browse

import (
	"context"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// Browser looks at an archive.
type Browser struct {
	Tree  *tree.Tree
	Spool *local.Spool
	Index *local.Index

	space spaceCache
}

// When is archive.Point.
type When struct {
	Commit   uint64
	Time     time.Time
	Snapshot string
}

// view is the catalog at one moment, with the points that it keeps.
type view struct {
	*local.Frozen
	tree   *tree.Tree
	kept   catalog.Kept
	points []catalog.Point
}

// look returns a view, which the caller closes.
func (b *Browser) look(ctx context.Context) (*view, error) {
	b.Tree.FlushSoon(ctx)
	return b.lookAsIs()
}

// lookAsIs leaves the buffers of open files alone.
func (b *Browser) lookAsIs() (*view, error) {
	frozen, err := b.Spool.Freeze()
	if err != nil {
		return nil, err
	}

	v := &view{Frozen: frozen, tree: b.Tree}
	err = frozen.View(func(rows local.Rows) (err error) {
		if v.kept, err = rows.Kept(); err == nil {
			v.points, err = rows.Points()
		}
		return err
	})
	if err != nil {
		frozen.Close()
		return nil, err
	}
	return v, nil
}

func (v *view) at(batch uint64) *tree.Tree { return v.tree.In(v.Frozen, batch) }

// Fixed returns the files at a point, or as they are now. They stay so until release is called.
func (b *Browser) Fixed(ctx context.Context, when When) (files *tree.Tree, release func(), err error) {
	if when != (When{}) {
		point, err := b.Point(when)
		return b.Tree.At(point), func() {}, err
	}

	b.Tree.FlushSoon(ctx)
	frozen, err := b.Spool.Freeze()
	if err != nil {
		return nil, nil, err
	}
	return b.Tree.In(frozen, local.Present), frozen.Close, nil
}

// Points returns the commits that can be restored, the oldest first.
func (b *Browser) Points() (points []catalog.Point, err error) {
	err = b.Spool.View(func(rows local.Rows) (err error) {
		points, err = rows.Points()
		return err
	})
	return points, err
}

// Snapshots returns them all, the oldest first.
func (b *Browser) Snapshots() (snapshots []local.NamedPoint, err error) {
	err = b.Spool.View(func(rows local.Rows) (err error) {
		snapshots, err = rows.Snapshots()
		return err
	})
	return snapshots, err
}

// LastSource returns what the last backup of a series read, if that is known.
func (b *Browser) LastSource(series string) (source string) {
	snapshots, _ := b.Snapshots() // it only feeds a warning
	for _, s := range snapshots {
		if s.Name == series && s.Source != "" {
			source = s.Source
		}
	}
	return source
}
