package browse

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"syscall"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// stay is an inode's time at a path: the batches from since to just before until.
type stay struct {
	inode        uint64
	isDir        bool
	since, until uint64
}

func (s stay) isPresent() bool { return s.until > local.Present }

var root = []stay{{inode: tree.Root, isDir: true, until: local.Present + 1}}

// children returns what has had each name below a path, in the present or in history that gc
// keeps. With only, it looks for that one name.
func (v *view) children(stays []stay, only string) (map[string][]stay, error) {
	children, seen := make(map[string][]stay), make(map[uint64]bool)

	for _, dir := range stays {
		if !dir.isDir || seen[dir.inode] {
			continue
		}
		seen[dir.inode] = true

		err := v.Versions(catalog.Key(catalog.EntryPrefix, dir.inode)+only, func(row catalog.Version) error {
			entry, err := catalog.DecodeEntry(row.Key, row.Value)
			if err != nil || (only != "" && entry.Name != only) {
				return err
			}

			for _, s := range stays {
				both := catalog.Version{Since: max(row.Since, s.since), Until: min(row.Until, s.until)}
				if s.inode == dir.inode && both.Since < both.Until && v.kept.Needs(both) {
					children[entry.Name] = append(children[entry.Name], stay{entry.Inode, entry.Type == syscall.S_IFDIR, both.Since, both.Until})
				}
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return children, nil
}

// staysAt returns what has been at a path.
func (v *view) staysAt(name string) ([]stay, error) {
	stays := root
	for _, part := range tree.Split(name) {
		children, err := v.children(stays, part)
		if err != nil {
			return nil, err
		}
		stays = children[part]
	}

	if len(stays) == 0 {
		return nil, neverWas(name)
	}
	return stays, nil
}

func neverWas(name string) error {
	return fmt.Errorf("%q: %w in the archive or its history; paths start at its root, and `fmsrfs find` looks for a name", name, syscall.ENOENT)
}

// walk visits every path below one, in order.
func (v *view) walk(ctx context.Context, trail *tree.Trail, stays []stay, visit func(at *tree.Trail, name string, stays []stay) error) error {
	children, err := v.children(stays, "")
	if err = cmp.Or(err, ctx.Err()); err != nil {
		return err
	}

	for _, name := range slices.Sorted(maps.Keys(children)) {
		below := trail.To(name)
		if err := visit(below, name, children[name]); err != nil {
			return err
		}
		if err := v.walk(ctx, below, children[name], visit); err != nil {
			return err
		}
	}
	return nil
}

// pointsOf returns the range of kept points that lie in a stay.
func (v *view) pointsOf(s stay) (first, end int) {
	byBatch := func(p catalog.Point, batch uint64) int { return cmp.Compare(p.Through, batch) }

	first, _ = slices.BinarySearchFunc(v.points, s.since, byBatch)
	end, _ = slices.BinarySearchFunc(v.points, s.until, byBatch)
	return first, end
}
