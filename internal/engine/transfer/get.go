package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/fmsrfs/fmsrfs/internal/base/localfs"
	"github.com/fmsrfs/fmsrfs/internal/base/progress"
	"github.com/fmsrfs/fmsrfs/internal/blobstore"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// parallelFiles keeps enough requests in flight to hide a distant server's latency.
const parallelFiles = 16

// Get is archive.Get, from the live tree or a past one.
func (a *Copier) Get(ctx context.Context, files *tree.Tree, src, dest string) (Result, error) {
	n, err := files.Find(src)
	if err != nil {
		return Result{}, err
	}

	own := a.ownPlaces()
	if err := admitsDestination(a.Home, dest, own); err != nil {
		return Result{}, err
	}
	parent, name, err := openDestination(dest, n)
	if err != nil {
		return Result{}, err
	}
	defer parent.Close()

	g := &getter{
		transfer: newTransfer(a, "get"), files: files, own: own,
		runs: make(chan struct{}, parallelRuns), links: make(map[uint64]string),
	}
	g.workers.SetLimit(parallelFiles)
	g.blobs = a.Blobs.Reporting(func(set segment.ServerSet) { g.avoided.Or(uint32(set)) })

	if progress.Wanted(ctx) {
		g.total.Store(storedUnder(ctx, files, n))
	}
	g.get(ctx, target{Node: n, source: path.Join(tree.Split(src)...), dir: parent, name: name}, nil)

	if err := cmp.Or(g.workers.Wait(), ctx.Err()); err != nil {
		return Result{}, err
	}
	return g.result()
}

func openDestination(dest string, n tree.Node) (parent *localfs.Dir, name string, err error) {
	if dest, err = filepath.Abs(dest); err != nil {
		return nil, "", err
	}

	switch info, err := os.Stat(dest); {
	case err == nil && info.IsDir() && !n.IsDir():
		return nil, "", fmt.Errorf("%s: %w; end the destination with the file's name", dest, syscall.EISDIR)
	case err == nil && !info.IsDir() && n.IsDir():
		return nil, "", fmt.Errorf("%s: %w; choose another destination", dest, syscall.ENOTDIR)
	case err == nil && info.IsDir():
		parent, err = localfs.OpenDir(dest)
		return parent, ".", err
	case isLink(dest) && n.Type() != syscall.S_IFLNK: // such as /dev/stdout
		return nil, "", fmt.Errorf("%s is a symbolic link, which get would replace; name the file that it leads to", dest)
	case err == nil && !info.Mode().IsRegular() && n.IsRegular():
		return nil, "", fmt.Errorf("%s is a device or a pipe, which get would replace; choose another destination", dest)
	}

	if err := os.MkdirAll(filepath.Dir(dest), 0o777); err != nil {
		return nil, "", err
	}
	parent, err = localfs.OpenDir(filepath.Dir(dest))
	return parent, filepath.Base(dest), err
}

func isLink(path string) bool {
	info, err := os.Lstat(path)
	return err == nil && info.Mode()&os.ModeSymlink != 0
}

// storedUnder adds up content for the progress bar, which can bear an error.
func storedUnder(ctx context.Context, files *tree.Tree, n tree.Node) int64 {
	total := n.Stored

	if n.IsDir() {
		_ = files.EachEntry(n.Number, func(entry catalog.Entry) error {
			child, _ := files.Stat(entry.Inode)
			total += storedUnder(ctx, files, child)
			return ctx.Err()
		})
	}
	return total
}

// getter is a Get under way. One goroutine walks, and others fetch.
type getter struct {
	*transfer
	files   *tree.Tree
	blobs   *blobstore.Store
	own     placeSet
	workers errgroup.Group
	runs    chan struct{}     // a slot for each run of blobs in memory
	links   map[uint64]string // where inodes with several names were written
}

// target is a file of the archive and the local name that it is to have.
type target struct {
	tree.Node
	source string
	dir    *localfs.Dir
	name   string
}

func (g *getter) get(ctx context.Context, t target, parent *pendingDir) {
	switch {
	case t.IsDir():
		g.fail(t.source, g.getDir(ctx, t, parent))
	case t.Links > 1:
		g.fail(t.source, g.getLinked(ctx, t))
	case t.Stored >= largeFile: // in order, so that neighbours share their windows
		g.fail(t.source, g.getFile(ctx, t))
	default:
		parent.hold()
		g.workers.Go(func() error {
			defer parent.release()
			g.fail(t.source, g.getFile(ctx, t))
			return nil
		})
	}
}

func (g *getter) getDir(ctx context.Context, t target, parent *pendingDir) error {
	if g.own.has(t.dir.Path(t.name)) {
		return ownDestination(t.dir.Path(t.name))
	}

	local, err := t.dir.MakeDir(t.name)
	if err != nil {
		return err
	}

	dir := parent.enter(func() {
		g.fail(t.source, errors.Join(g.setMetadata(t, local, "."), local.Close()))
	})
	defer dir.release()

	return g.files.EachEntry(t.Number, func(entry catalog.Entry) error {
		child := target{source: path.Join(t.source, entry.Name), dir: local, name: entry.Name}

		var err error
		if child.Node, err = g.files.Stat(entry.Inode); err == nil && !tree.ValidName(entry.Name) {
			err = syscall.EINVAL
		}

		if err == nil {
			g.get(ctx, child, dir)
		} else if !tree.IsGone(err) || g.a.Gaps {
			g.fail(child.source, err)
		}
		return ctx.Err()
	})
}

func (g *getter) getLinked(ctx context.Context, t target) error {
	// Where the link cannot be made, a second copy is the next best thing.
	if first, seen := g.links[t.Number]; seen {
		if t.dir.Place(t.name, func(temporary string) error { return t.dir.Link(first, temporary) }) == nil {
			g.transfer.files.Add(1)
			return nil
		}
	}

	err := g.getFile(ctx, t)
	if err == nil {
		g.links[t.Number] = t.dir.Path(t.name)
	}
	return err
}

// getFile writes anything but a directory. A file that changes meanwhile is fetched again,
// since the copy could be a mixture that the file never was.
func (g *getter) getFile(ctx context.Context, t target) (err error) {
	const tries = 4

	for range tries {
		if err = t.dir.Place(t.name, func(temporary string) error { return g.write(ctx, t, temporary) }); !errors.Is(err, errChanged) {
			break
		}
	}

	if err == nil {
		g.transfer.files.Add(1)
	}
	return err
}

func (g *getter) write(ctx context.Context, t target, temporary string) (err error) {
	switch t.Type() {
	case syscall.S_IFREG:
		t.Node, err = g.getContent(ctx, t, temporary)
	case syscall.S_IFLNK:
		err = t.dir.Symlink(t.Target, temporary)
	default:
		err = t.dir.MakeNode(temporary, t.Type(), t.Device)
	}

	if err != nil {
		return err
	}
	return g.setMetadata(t, t.dir, temporary)
}

func (g *getter) setMetadata(t target, dir *localfs.Dir, name string) error {
	xattrs, err := xattrsOf(g.files, t.Node)
	if err != nil {
		return err
	}

	m := localfs.Metadata{Mode: t.Mode, UID: t.UID, GID: t.GID, Accessed: t.Accessed, Modified: t.Modified, Xattrs: xattrs}
	refused, err := dir.SetMetadata(name, m)
	if len(refused) > 0 {
		g.a.Logger.Warnf("%q: the destination does not take the extended attributes %q", t.source, refused)
	}
	return err
}
