package rescue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/blobstore"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// besideSuffix is added to the name of a rescued file where the archive has another.
const besideSuffix = ".rescued"

// graft puts a plan's files into the live tree. It can be repeated after a crash: what is
// there already is left alone.
type graft struct {
	source
	tree  *tree.Tree
	blobs *blobstore.Store
	spool *local.Spool
	// own changes were made on this very tree, so they replace and remove. Others only add.
	own bool
	// paced means that uploads run, and make room.
	paced bool
	// earlier means that a later state of the same changes has been taken in. knowsBase means
	// that what they were made on is known, and so which metadata they changed.
	earlier, knowsBase bool

	above        map[string]catalog.Inode
	dirs         map[string]uint64
	added, lost  []string
	stillWanting map[uint64]bool // inodes whose new state was not saved
}

func (g *graft) run(ctx context.Context, p plan) error {
	g.dirs, g.stillWanting = map[string]uint64{"": tree.Root}, make(map[uint64]bool)
	g.above = p.above

	if g.own {
		if err := g.tree.ReserveInodes(p.lastInode); err != nil {
			return err
		}
		if err := g.vacate(p.dirs); err != nil {
			return err
		}
	}

	for _, d := range p.dirs {
		if err := g.addDir(ctx, d); err != nil {
			return err
		}
	}
	for _, f := range p.files {
		if err := g.addFile(ctx, f); err != nil {
			return fmt.Errorf("%q: %w", f.paths[0], err)
		}
	}

	if g.own {
		return g.remove(p)
	}
	return nil
}

func (g *graft) addDir(ctx context.Context, d directory) error {
	if from, found := g.placeOf(d); found {
		parent, err := g.dir(path.Dir(d.path))
		if err == nil {
			err = g.moveDir(from, parent, path.Base(d.path))
		}
		if g.dirs[d.path] = d.number; err != nil {
			return err
		}
	}

	before, err := g.tree.Inodes()
	if err != nil {
		return err
	}

	number, err := g.dir(d.path)
	if err != nil || (number <= before && !g.setsMetadata(number, d.number, d.was, *d.inode)) {
		return err
	}
	return g.tree.SetMetadata(ctx, number, *d.inode, d.xattrs)
}

// setsMetadata reports whether changes that made an inode of theirs from was into is, decide
// the metadata of one of the tree's. Another home's do if this home has left it as it was.
func (g *graft) setsMetadata(ours, theirs uint64, was, is catalog.Inode) bool {
	same := func(a, b catalog.Inode) bool {
		return a.Mode == b.Mode && a.UID == b.UID && a.GID == b.GID && a.Xattrs == b.Xattrs &&
			(a.Mode&syscall.S_IFMT == syscall.S_IFDIR || a.Modified.Equal(b.Modified))
	}

	n, err := g.tree.Stat(ours)
	return g.own || (g.knowsBase && err == nil && ours == theirs && same(n.Inode, was) && !same(was, is))
}

// placeOf finds a directory that the tree already has, and for which own changes have a name.
func (g *graft) placeOf(d directory) (at tree.Name, found bool) {
	n, err := g.tree.Stat(d.number)
	if !g.own || err != nil || !n.IsDir() || n.Links == 0 || d.path == unnamed(d.number) {
		return at, false
	}

	_ = g.tree.EachEntry(n.Parent, func(entry catalog.Entry) error { // what is not found stays where it is
		if entry.Inode == d.number {
			at, found = tree.Name{Dir: n.Parent, Name: entry.Name}, true
		}
		return nil
	})
	return at, found
}

// vacate takes the directories that were renamed out of the way, since others may have got their names.
func (g *graft) vacate(dirs []directory) error {
	for _, d := range dirs {
		if n, err := g.tree.Resolve(d.path); err == nil && n.Number == d.number {
			continue
		}

		if from, found := g.placeOf(d); found {
			if err := g.moveDir(from, tree.Root, fmt.Sprintf("#%d", d.number)); err != nil {
				return err
			}
		}
	}
	return nil
}

// moveDir leaves a directory where it is if a lost rename would put it inside itself.
func (g *graft) moveDir(from tree.Name, parent uint64, base string) error {
	for try := 0; ; try++ {
		to := tree.Name{Dir: parent, Name: beside(base, try)}
		if to == from {
			return nil
		}

		if err := g.tree.Rename(from, to, tree.RenameNoReplace); errors.Is(err, syscall.EINVAL) {
			return nil
		} else if !errors.Is(err, fs.ErrExist) {
			return err
		}
	}
}

// dir returns the directory for a path, which it makes if need be.
func (g *graft) dir(name string) (uint64, error) {
	if number, found := g.dirs[strings.TrimPrefix(path.Clean("/"+name), "/")]; found {
		return number, nil
	}

	parent, err := g.dir(path.Dir(name))
	if err != nil {
		return 0, err
	}
	like, err := g.tree.Stat(tree.Root)
	if like.Mode = syscall.S_IFDIR | 0o700; err != nil {
		return 0, err
	}
	if known := g.above[name]; known.Mode&syscall.S_IFMT == syscall.S_IFDIR {
		like.Inode = known
	}

	for try := 0; ; try++ {
		base := beside(path.Base(name), try)

		n, err := g.tree.Lookup(parent, base)
		if errors.Is(err, fs.ErrNotExist) {
			n, err = g.tree.Create(parent, base, tree.Spec{Mode: like.Mode, UID: like.UID, GID: like.GID})
			g.tree.Announce(parent, base, n.Number)
		}
		if err != nil || n.IsDir() {
			g.dirs[name] = n.Number
			return n.Number, err
		}
	}
}

// beside returns the name to try after some others were taken.
func beside(name string, try int) string {
	if try == 0 {
		return name
	}

	suffix := besideSuffix
	if try > 1 {
		suffix += "-" + strconv.Itoa(try)
	}
	return name[:min(len(name), tree.MaxName-len(suffix))] + suffix
}

func (g *graft) addFile(ctx context.Context, f file) error {
	var made uint64
	defer func() { _ = g.tree.Forget(made) }() // the next start removes it if it got no name

	for _, filePath := range f.paths {
		name, same, err := g.nameFor(ctx, filePath, f)
		if err != nil {
			return err
		}

		if same != 0 {
			if g.setsMetadata(same, f.number, f.was, f.inode) {
				err = g.tree.SetMetadata(ctx, same, f.inode, f.xattrs)
			}
			made = cmp.Or(made, same)
		} else if made == 0 {
			made, err = g.make(ctx, f, name.Dir)
		}

		if errors.Is(err, segment.ErrLost) || errors.Is(err, local.ErrExpired) {
			g.lost, g.stillWanting[f.number] = append(g.lost, f.paths...), true
			return nil
		}
		if err == nil && same == 0 {
			err = g.tree.Replace(made, name.Dir, name.Name)
			g.tree.Announce(name.Dir, name.Name, made)
			g.added = append(g.added, path.Join(path.Dir(filePath), name.Name))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// nameFor finds where a file goes, or the inode that already has its content there.
func (g *graft) nameFor(ctx context.Context, filePath string, f file) (name tree.Name, same uint64, err error) {
	if name.Dir, err = g.dir(path.Dir(filePath)); err != nil {
		return name, 0, err
	}

	for try := 0; ; try++ {
		name.Name = beside(path.Base(filePath), try)

		switch n, err := g.tree.Lookup(name.Dir, name.Name); {
		case errors.Is(err, fs.ErrNotExist):
			return name, 0, nil
		case err != nil:
			return name, 0, err
		case g.hasContent(n, f):
			return name, n.Number, g.storeBlobs(ctx, f)
		case g.own && !n.IsDir() && g.knows(n.Number): // otherwise the record of its rename may be lost
			return name, 0, nil
		}
	}
}

func (g *graft) hasContent(n tree.Node, f file) bool {
	want := f.inode
	if n.Type() != want.Mode&syscall.S_IFMT || n.Size != want.Size || n.Sum != want.Sum || n.Target != want.Target || n.Device != want.Device {
		return false
	}
	if !f.whole {
		return true
	}

	var extents []catalog.Extent
	err := g.spool.View(func(rows local.Rows) error {
		return rows.Extents(n.Number, 0, func(e catalog.Extent) error { extents = append(extents, e); return nil })
	})
	return err == nil && slices.Equal(extents, f.extents)
}

// storeBlobs adds those of a file's blobs that the source has, and the archive lacks or cannot read.
func (g *graft) storeBlobs(ctx context.Context, f file) error {
	scratch := blob.Borrow()
	defer scratch.Release()

	for _, e := range f.extents {
		content, err := g.blobs.Sealer.Open(scratch.Bytes, e.Blob, g.sealed(e.Blob))
		if err != nil {
			continue
		}

		if g.paced {
			err = g.blobs.WaitForRoom(ctx, int64(len(content)), 0)
		}
		if err == nil {
			err = g.blobs.StoreOne(content)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// make returns an inode without a name.
func (g *graft) make(ctx context.Context, f file, dir uint64) (uint64, error) {
	if !f.whole {
		return 0, segment.ErrLost
	}
	if err := g.storeBlobs(ctx, f); err != nil {
		return 0, err
	}

	like := f.inode
	n, err := g.tree.CreateUnnamed(dir, tree.Spec{Mode: like.Mode, UID: like.UID, GID: like.GID, Device: like.Device, Target: like.Target})
	if err != nil {
		return 0, err
	}

	if len(f.extents) > 0 {
		opened, err := g.tree.Open(n.Number)
		if err != nil {
			return n.Number, err
		}
		if err := errors.Join(opened.Share(f.extents), opened.Close(ctx)); err != nil {
			return n.Number, err
		}
	}
	return n.Number, g.tree.SetMetadata(ctx, n.Number, like, f.xattrs)
}

// remove repeats removals, last of all. A file keeps its old name if it was not saved under
// its new one, and a directory if anything is left in it.
func (g *graft) remove(p plan) error {
	var dirs []tree.Name

	for _, name := range p.removed {
		n, err := g.tree.Lookup(name.Dir, name.Name)
		switch {
		case err != nil || g.stillWanting[n.Number] || !g.knows(n.Number):
		case n.IsDir():
			dirs = append(dirs, name)
		default:
			if err := errors.Join(g.tree.Unlink(name.Dir, name.Name), g.tree.Forget(n.Number)); err != nil {
				return err
			}
		}
	}

	for before := -1; before != len(dirs); {
		before = len(dirs)
		dirs = slices.DeleteFunc(dirs, func(name tree.Name) bool { return g.tree.Rmdir(name.Dir, name.Name) == nil })
	}
	return nil
}

// knows reports whether the changes say what has become of an inode.
func (g *graft) knows(number uint64) bool {
	_, known := g.changes[catalog.Key(catalog.InodePrefix, number)]
	return known
}
