package evidence

import (
	"cmp"
	"context"
	"errors"
	"path"
	"slices"
	"strings"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// Files tells which files lie in which segments.
type Files struct {
	Tree  *tree.Tree
	Spool *local.Spool
}

// SegmentsOf returns a test for the segments that hold some files and trees.
func (f *Files) SegmentsOf(ctx context.Context, paths []string) (func(segment.ID) bool, error) {
	used := make(map[segment.ID]bool)

	err := f.eachFile(ctx, paths, func(_ string, n tree.Node) error {
		err := f.eachLocation(ctx, n, func(at catalog.Location) { used[at.Segment] = true })
		if tree.IsGone(err) || errors.Is(err, segment.ErrLost) {
			return nil
		}
		return err
	})
	return func(id segment.ID) bool { return used[id] }, err
}

// Needing lists the files in or under some paths, or in all the archive, that need a blob
// which is lost, or of which the catalog has lost the place.
func (f *Files) Needing(ctx context.Context, paths []string, isLost func(catalog.Location) bool) (names []string, err error) {
	err = f.eachFile(ctx, paths, func(name string, n tree.Node) error {
		lost := false

		err := f.eachLocation(ctx, n, func(at catalog.Location) { lost = lost || isLost(at) })
		if lost || errors.Is(err, segment.ErrLost) {
			names = append(names, name)
		} else if !tree.IsGone(err) {
			return err
		}
		return nil
	})

	slices.Sort(names)
	return slices.Compact(names), err
}

func (f *Files) eachFile(ctx context.Context, paths []string, visit func(name string, n tree.Node) error) error {
	var walk func(name string, n tree.Node) error
	walk = func(name string, n tree.Node) error {
		if n.IsRegular() {
			return visit(name, n)
		} else if !n.IsDir() {
			return nil
		}

		return f.Tree.EachEntry(n.Number, func(entry catalog.Entry) error {
			child, err := f.Tree.Stat(entry.Inode)
			if tree.IsGone(err) {
				return nil
			} else if err != nil {
				return err
			}
			return cmp.Or(walk(path.Join(name, entry.Name), child), ctx.Err())
		})
	}

	if len(paths) == 0 {
		paths = []string{""}
	}
	for _, name := range paths {
		n, err := f.Tree.Find(name)
		if err == nil {
			err = walk(strings.Join(tree.Split(name), "/"), n)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// eachLocation visits where a file's blobs lie. It fails with ErrLost if the catalog does not say.
func (f *Files) eachLocation(ctx context.Context, n tree.Node, visit func(catalog.Location)) error {
	file, err := f.Tree.Inspect(n.Number)
	if err != nil {
		return err
	}
	defer file.Close(context.WithoutCancel(ctx))

	return file.EachExtents(func(extents []catalog.Extent) error {
		return f.Spool.View(func(rows local.Rows) error {
			for _, extent := range extents {
				at, err := rows.Location(extent.Blob)
				if errors.Is(err, local.ErrNoRow) {
					return segment.ErrLost
				} else if err != nil {
					return err
				}
				visit(at)
			}
			return nil
		})
	})
}
