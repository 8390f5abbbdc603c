package browse

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/base/localfs"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// The kinds of change.
const (
	Added    = "added"
	Removed  = "removed"
	Modified = "modified"
	Metadata = "metadata"
)

// Change is how a path differs between two points.
type Change struct {
	Path, Kind string
	IsDir      bool
}

// Diff visits what differs, in the order of a walk. It reads only the directories that hold
// a change, and those above them.
func (b *Browser) Diff(ctx context.Context, from, to When, visit func(Change) error) error {
	if err := b.Index.Trace(); err != nil {
		return err
	}
	v, err := b.look(ctx)
	if err != nil {
		return err
	}
	defer v.Close()

	batches := [2]uint64{local.Present, local.Present}
	for i, when := range []When{from, to} {
		if when == (When{}) {
			continue
		}

		point, err := b.Point(when)
		if err != nil {
			return err
		}
		if !slices.ContainsFunc(v.points, func(p catalog.Point) bool { return p.Number == point.Number }) {
			return errors.New("that commit was made just now; run the command again")
		}
		batches[i] = point.Through
	}

	d := differ{before: v.at(batches[0]), after: v.at(batches[1]), visit: visit}
	if d.suspects, err = v.suspects(min(batches[0], batches[1]), max(batches[0], batches[1])); err != nil {
		return err
	}
	return d.compare(ctx, tree.TrailFrom(""), tree.Root, tree.Root)
}

// suspects returns the inodes that have changed between two batches, and all directories above
// them. A new or removed name changes its directory, so only a file that was changed in place
// needs a search for its names.
func (v *view) suspects(earlier, later uint64) (map[uint64]bool, error) {
	replaced := make(map[uint64]bool)
	if err := v.Replaced(earlier, later, func(inode uint64) { replaced[inode] = true }); err != nil {
		return nil, err
	}

	var files, dirs []uint64
	then, now := v.at(earlier), v.at(later)

	for inode := range replaced {
		n, err := then.Stat(inode)
		if err == nil {
			_, err = now.Stat(inode)
		}

		switch {
		case tree.IsGone(err):
		case err != nil:
			return nil, err
		case n.IsDir():
			dirs = append(dirs, inode)
		default:
			files = append(files, inode)
		}
	}

	holders, err := v.Holders(files)
	if err != nil {
		return nil, err
	}

	climbed := make(map[uint64]bool)
	for _, dir := range append(dirs, holders...) {
		for !climbed[dir] {
			n, err := then.Stat(dir)
			if err != nil && !tree.IsGone(err) {
				return nil, err
			}
			climbed[dir], replaced[dir], dir = true, true, n.Parent
		}
	}
	return replaced, nil
}

// differ is a Diff under way.
type differ struct {
	before, after *tree.Tree
	suspects      map[uint64]bool
	visit         func(Change) error
}

// compare reports on a path and on all below it. An inode is 0 on a side that lacks the path.
func (d differ) compare(ctx context.Context, at *tree.Trail, was, is uint64) error {
	if was == is && !d.suspects[was] {
		return nil
	}

	old, err := statOrNone(d.before, was)
	now, nowErr := statOrNone(d.after, is)
	if err := cmp.Or(err, nowErr, ctx.Err()); err != nil {
		return err
	}

	kind, err := d.kindOf(old, now)
	if err == nil && kind != "" {
		err = d.visit(Change{Path: cmp.Or(at.String(), "."), Kind: kind, IsDir: now.IsDir() || (is == 0 && old.IsDir())})
	}
	if err != nil {
		return err
	}

	left, right := d.before.Entries(old), d.after.Entries(now)
	for left.Err == nil && right.Err == nil && (left.Name != "" || right.Name != "") {
		name := min(cmp.Or(left.Name, right.Name), cmp.Or(right.Name, left.Name))
		if err := d.compare(ctx, at.To(name), left.Take(name), right.Take(name)); err != nil {
			return err
		}
	}
	return cmp.Or(left.Err, right.Err)
}

func statOrNone(files *tree.Tree, inode uint64) (tree.Node, error) {
	if inode == 0 {
		return tree.Node{}, nil
	}
	return files.Stat(inode)
}

// kindOf is empty for no change.
func (d differ) kindOf(old, now tree.Node) (string, error) {
	switch {
	case old.Number == 0:
		return Added, nil
	case now.Number == 0:
		return Removed, nil
	}

	if same, err := d.before.SameContent(old, d.after, now); err != nil || !same {
		return Modified, err
	}

	// A directory's time follows from its names, which are reported themselves.
	if old.IsDir() {
		old.Modified = now.Modified
	}
	oldXattrs, err := d.before.AllXattrs(old)
	xattrs, nowErr := d.after.AllXattrs(now)
	if !old.HasAttrs(now.Inode) || !localfs.SameXattrs(oldXattrs, xattrs) {
		return Metadata, cmp.Or(err, nowErr)
	}
	return "", cmp.Or(err, nowErr)
}
