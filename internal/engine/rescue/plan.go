// Package rescue gets files back from changes that cannot be committed as they are: those
// behind damage in the spool, those of a home that was overtaken, and the other side of a
// fork. It finds the files that are whole, and puts them into the live tree by name, or
// into a local directory. What it cannot save becomes a notice.
package rescue

import (
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/fmsrfs/fmsrfs/internal/base/localfs"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// lostAndFound takes the files whose names are lost.
const lostAndFound = "lost+found"

// plan is what some changes do to a tree, by path.
type plan struct {
	dirs  []directory // parents first
	files []file
	// removed are the names that the changes remove.
	removed []tree.Name
	// above has the inodes of the directories that lead to all these, by path.
	above map[string]catalog.Inode
	// lastInode is the highest number that the changes use.
	lastInode uint64
}

type directory struct {
	number uint64
	path   string
	inode  *catalog.Inode // nil if its row is lost
	xattrs []localfs.Xattr
	was    catalog.Inode // in the base, if at all
}

type file struct {
	number  uint64
	paths   []string
	inode   catalog.Inode
	extents []catalog.Extent
	xattrs  []localfs.Xattr
	was     catalog.Inode // in the base, if at all
	// whole means that the extents add up to the inode's sum.
	whole bool
}

// planner reads the changes over the rows that they were made on, or over later ones. In
// later ones the numbers of the changes' new inodes may stand for other files.
type planner struct {
	source
	base *local.Rows // nil if there is none

	byInode map[string][]catalog.Change // by prefix and number
	names   map[uint64][]tree.Name
	paths   map[uint64]string // of directories
}

func makePlan(from source, base *local.Rows) (p plan, pathOf func(key string) string, err error) {
	r := &planner{source: from, base: base, byInode: make(map[string][]catalog.Change), names: make(map[uint64][]tree.Name), paths: map[uint64]string{tree.Root: ""}}

	inodes := r.sort(&p)
	if err := r.findOldNames(inodes); err != nil {
		return p, nil, err
	}

	for _, number := range slices.Sorted(maps.Keys(inodes)) {
		p.lastInode = max(p.lastInode, number)

		switch inode := inodes[number]; {
		case inode.Links == 0 || number == tree.Root || r.settled[catalog.Key(catalog.InodePrefix, number)]:
		case inode.Mode&syscall.S_IFMT == syscall.S_IFDIR:
			p.dirs = append(p.dirs, directory{number: number, path: r.dirPath(number), inode: &inode, xattrs: r.xattrs(number, inode), was: r.inBase(number)})
		default:
			p.files = append(p.files, r.file(number, inode))
		}
	}

	p.above = make(map[string]catalog.Inode)
	for number, name := range r.paths {
		if p.above[name] = inodes[number]; p.above[name].Mode == 0 {
			p.above[name] = r.inBase(number)
		}
	}

	slices.SortFunc(p.dirs, func(a, b directory) int { return strings.Compare(a.path, b.path) })
	return p, r.pathOfKey, nil
}

func (r *planner) inBase(number uint64) (inode catalog.Inode) {
	if r.base != nil {
		inode, _ = r.base.Inode(number) // a new one has none
	}
	return inode
}

// sort files the changes by kind, and returns the inodes.
func (r *planner) sort(p *plan) map[uint64]catalog.Inode {
	inodes := make(map[uint64]catalog.Inode)

	for _, key := range slices.Sorted(maps.Keys(r.changes)) {
		change := r.changes[key]
		if !catalog.HasHistory(key) || len(key) < catalog.NumberedKeySize {
			continue
		}

		switch number := catalog.KeyNumber(key); key[:1] {
		case catalog.InodePrefix:
			if inode, err := catalog.DecodeInode(change.Value); err == nil {
				inodes[number] = inode
			}
		case catalog.EntryPrefix:
			name := tree.Name{Dir: number, Name: key[catalog.NumberedKeySize:]}
			if entry, err := catalog.DecodeEntry(key, change.Value); err == nil {
				r.names[entry.Inode] = append(r.names[entry.Inode], name)
			} else if change.Removed {
				p.removed = append(p.removed, name)
			}
		default:
			r.byInode[key[:catalog.NumberedKeySize]] = append(r.byInode[key[:catalog.NumberedKeySize]], change)
		}
	}
	return inodes
}

// findOldNames adds the names that the changes leave as they were: those of all
// directories, and of the files that have more links than new names.
func (r *planner) findOldNames(inodes map[uint64]catalog.Inode) error {
	if r.base == nil {
		return nil
	}

	return r.base.Scan(catalog.EntryPrefix, "", func(key string, value []byte) error {
		entry, err := catalog.DecodeEntry(key, value)
		if _, changed := r.changes[key]; changed || err != nil {
			return err
		}

		inode, touched := inodes[entry.Inode]
		wanted := touched && inode.Mode&syscall.S_IFMT == entry.Type && len(r.names[entry.Inode]) < int(inode.Links)
		if entry.Type == syscall.S_IFDIR {
			wanted = len(r.names[entry.Inode]) == 0
		}

		if wanted {
			r.names[entry.Inode] = append(r.names[entry.Inode], tree.Name{Dir: catalog.KeyNumber(key), Name: entry.Name})
		}
		return nil
	})
}

func unnamed(number uint64) string { return fmt.Sprintf("%s/#%d", lostAndFound, number) }

func (r *planner) dirPath(number uint64) string {
	if known, found := r.paths[number]; found {
		return known
	}

	// This also ends a loop, which a lost rename can leave.
	r.paths[number] = unnamed(number)
	if names := r.names[number]; len(names) > 0 {
		r.paths[number] = r.path(names[0])
	}
	return r.paths[number]
}

func (r *planner) path(name tree.Name) string { return path.Join(r.dirPath(name.Dir), name.Name) }

// pathOfKey names the file that a row is about; it is empty if that is not known.
func (r *planner) pathOfKey(key string) string {
	number := catalog.KeyNumber(key)
	if key[:1] == catalog.EntryPrefix {
		return r.path(tree.Name{Dir: number, Name: key[catalog.NumberedKeySize:]})
	}

	if _, isDir := r.paths[number]; isDir || len(r.names[number]) == 0 {
		return ""
	}
	return r.path(r.names[number][0])
}

func (r *planner) file(number uint64, inode catalog.Inode) file {
	f := file{number: number, inode: inode, xattrs: r.xattrs(number, inode), was: r.inBase(number)}

	for _, name := range r.names[number] {
		f.paths = append(f.paths, r.path(name))
	}
	if f.paths == nil {
		f.paths = []string{unnamed(number)}
	}

	// The changes alone describe a new file. One that was changed in place needs the old rows too.
	for _, withBase := range []bool{false, true} {
		if f.extents, f.whole = r.extents(number, inode, withBase); f.whole {
			break
		}
	}
	return f
}

func (r *planner) extents(number uint64, inode catalog.Inode, withBase bool) (extents []catalog.Extent, whole bool) {
	stored, sum := int64(0), uint32(0)

	for _, row := range r.rows(catalog.Key(catalog.ExtentPrefix, number), withBase) {
		e, err := catalog.DecodeExtent(row.Key, row.Value)
		if err != nil {
			return nil, false
		}

		stored, sum = stored+e.End-e.Start, sum+e.Checksum()
		if e.Start < inode.Size {
			extents = append(extents, e.Clip(0, inode.Size))
		}
	}
	return extents, stored == inode.Stored && sum == inode.Sum
}

func (r *planner) xattrs(number uint64, inode catalog.Inode) (xattrs []localfs.Xattr) {
	for _, withBase := range []bool{false, true} {
		size := int64(0)
		xattrs = nil

		for _, row := range r.rows(catalog.Key(catalog.XattrPrefix, number), withBase) {
			x := localfs.Xattr{Name: row.Key[catalog.NumberedKeySize:], Value: row.Value}
			xattrs, size = append(xattrs, x), size+tree.XattrSize(x.Name, x.Value)
		}
		if size == inode.Xattrs {
			return xattrs
		}
	}
	return nil
}

// rows returns those with a prefix, in order.
func (r *planner) rows(prefix string, withBase bool) (rows []catalog.Change) {
	if withBase && r.base != nil {
		_ = r.base.Scan(prefix, "", func(key string, value []byte) error { // what is missing shows in the sums
			if _, changed := r.changes[key]; !changed {
				rows = append(rows, catalog.Change{Key: key, Value: value})
			}
			return nil
		})
	}

	rows = slices.DeleteFunc(append(rows, r.byInode[prefix]...), func(c catalog.Change) bool { return c.Removed })
	slices.SortFunc(rows, func(a, b catalog.Change) int { return strings.Compare(a.Key, b.Key) })
	return rows
}
