package transfer

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/flow"
	"github.com/fmsrfs/fmsrfs/internal/base/localfs"
	"github.com/fmsrfs/fmsrfs/internal/base/paths"
	"github.com/fmsrfs/fmsrfs/internal/base/progress"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/blobstore"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

const (
	// parallelFiles keeps enough requests in flight to hide a distant server's latency.
	parallelFiles = 16
	// The walk runs this many jobs ahead, so that small files keep the processor busy while large ones wait for disks.
	jobsAhead = 2048
)

// Get is archive.Get, from a tree that does not change.
func (a *Copier) Get(ctx context.Context, files *tree.Tree, src, dest string, o Options) (Result, error) {
	n, err := files.Find(src)
	if err != nil {
		return Result{}, err
	}
	if dest, err = localDestination(dest, path.Base(src), n); err != nil {
		return Result{}, err
	}

	g := &getter{
		transfer: newTransfer(a, o), files: files, own: a.ownPlaces(),
		sources: newMemo(a.Index, sourcesTable), copies: newMemo(a.Index, copiesTable),
		runs: make(chan struct{}, parallelRuns), links: make(map[uint64]target), refused: make(map[string]refusal),
		claims: make(map[localfs.FileID]uint64),
	}
	if err := admitsDestination(a.Home, dest, g.own); err != nil {
		return Result{}, err
	}

	root := localfs.Root()
	defer root.Close()

	top := target{Node: n, source: tree.TrailFrom(src)}
	if top.dir, top.name, err = g.openParent(root, src, dest); err != nil {
		return Result{}, err
	}
	if err := g.run(ctx, top); err != nil {
		return Result{}, err
	}
	return g.result()
}

// localDestination returns the path that a file is to have. As in cp, it goes into a directory under its own name.
func localDestination(given, base string, n tree.Node) (string, error) {
	dest, err := filepath.Abs(given)
	if err != nil {
		return "", err
	}
	if info, err := os.Stat(dest); !n.IsDir() && (paths.NamesDirectory(given) || (err == nil && info.IsDir())) {
		dest = filepath.Join(dest, base)
	}

	switch info, err := os.Stat(dest); {
	case err == nil && info.IsDir() && !n.IsDir():
		return "", fmt.Errorf("%s: %w; choose another destination", dest, syscall.EISDIR)
	case err == nil && !info.IsDir() && n.IsDir():
		return "", fmt.Errorf("%s: %w; choose another destination", dest, syscall.ENOTDIR)
	case err == nil && info.IsDir():
		return paths.Resolve(dest), nil
	case isLink(dest) && n.Type() != syscall.S_IFLNK: // such as /dev/stdout
		return "", fmt.Errorf("%s is a symbolic link, which get would replace; name the file that it leads to, or use `fmsrfs cat`", dest)
	case err == nil && !info.Mode().IsRegular() && n.IsRegular():
		return "", fmt.Errorf("%s is a device or a pipe, which get would replace; choose another destination, or use `fmsrfs cat`", dest)
	}
	return filepath.Join(paths.Resolve(filepath.Dir(dest)), filepath.Base(dest)), nil
}

func isLink(path string) bool {
	info, err := os.Lstat(path)
	return err == nil && info.Mode()&os.ModeSymlink != 0
}

// getter is a Get under way. One goroutine walks, and others fetch.
type getter struct {
	*transfer
	files           *tree.Tree
	blobs           *blobstore.Store
	own             placeSet
	sources, copies *memo

	small, large chan func()       // jobs for workers that last: a new goroutine would grow its stack for each
	finishing    sync.WaitGroup    // large files
	ends         []chan struct{}   // of the latest large files; only their worker uses it
	runs         chan struct{}     // a slot for each run of blobs in memory
	links        map[uint64]target // where inodes with several names were written

	written atomic.Int64
	refused map[string]refusal        // by what was refused; guarded by mu
	claims  map[localfs.FileID]uint64 // the inodes that local files with several names stand for; guarded by mu
}

// refusal is metadata that the destination did not take.
type refusal struct {
	files   int
	example string
}

// target is a file of the archive and the local name that it is to have.
type target struct {
	tree.Node
	source *tree.Trail
	dir    *landing
	name   string
	// has describes what is there; nil if nothing is.
	has *localfs.Info
	// allBegun, if set, hears when the last run of the content is being fetched.
	allBegun func()
	// after, if set, is closed when the previous large file has ended.
	after <-chan struct{}
}

// openParent returns the directory that holds dest, and its name there.
func (g *getter) openParent(root *localfs.Dir, src, dest string) (parent *landing, name string, err error) {
	parent, name = &landing{isArchived: func(name string) bool {
		_, err := g.files.Resolve(path.Join("/", src, "..", name))
		return err == nil
	}}, filepath.Base(dest)

	// Nothing is made beside a directory that exists, so its parent may be closed to this user.
	if info, err := root.Lstat(dest); err == nil && info.IsDir() {
		parent.Dir, parent.listed = root, []string{dest}
		return parent, dest, nil
	} else if err != nil && g.DryRun {
		return parent, name, nil
	}

	if err := os.MkdirAll(filepath.Dir(dest), 0o777); err != nil {
		return nil, "", err
	}
	if parent.Dir, _, err = root.OpenDir(filepath.Dir(dest)); err != nil {
		return nil, "", err
	}

	if parent.listed, err = parent.Names(); err != nil {
		parent.listed = []string{name}
	} else if !g.DryRun {
		parent.sweep(parent.listed, partPrefix(name))
	}
	return parent, name, nil
}

func (g *getter) run(ctx context.Context, top target) error {
	g.blobs = g.a.Blobs.Reporting(func(set segment.ServerSet) { g.avoided.Or(uint64(set)) })

	// On a slow line, bytes arrive long before the first run of blobs is whole.
	var arrived atomic.Int64
	if progress.Wanted(ctx) {
		g.total.Store(g.storedUnder(ctx, top.Node, top.source))
		ctx = flow.WithProgress(ctx, func(bytes int) { arrived.Add(int64(bytes)) })
	}
	defer g.watch(ctx, "get", func() int64 { return g.moved.Load() + max(g.written.Load(), arrived.Load()) })()

	var workers sync.WaitGroup
	g.small, g.large = make(chan func(), jobsAhead), make(chan func(), jobsAhead)
	for _, jobs := range append(slices.Repeat([]chan func(){g.small}, parallelFiles), g.large) {
		workers.Go(func() {
			for work := range jobs {
				work()
			}
		})
	}

	g.get(ctx, top, nil)
	close(g.small)
	close(g.large)
	workers.Wait()
	g.finishing.Wait()

	if !g.DryRun {
		g.copies.save()
	}
	for _, what := range slices.Sorted(maps.Keys(g.refused)) {
		g.a.Logger.Warnf("the destination does not take %s of %s, such as %q", what, units.Count(g.refused[what].files, "file"), g.refused[what].example)
	}
	return ctx.Err()
}

// storedUnder adds up content for the progress bar, which can bear an error.
func (g *getter) storedUnder(ctx context.Context, n tree.Node, trail *tree.Trail) int64 {
	total := n.Stored
	if n.IsDir() {
		_ = g.files.EachEntry(n.Number, func(entry catalog.Entry) error {
			if child, _ := g.files.Stat(entry.Inode); !g.excludes(trail.To(entry.Name), child.IsDir()) {
				total += g.storedUnder(ctx, child, trail.To(entry.Name))
			}
			return ctx.Err()
		})
	}
	return total
}

func (g *getter) get(ctx context.Context, t target, parent *pendingDir) {
	switch {
	case t.IsDir():
		g.deliver(t, func(t target) error { return g.getDir(ctx, t, parent) })
	case t.Links > 1:
		g.deliver(t, func(t target) error { return g.getLinked(ctx, t) })
	case t.Stored >= largeFile:
		later(ctx, g.large, parent, func() { g.beginLarge(ctx, t, parent) })
	default:
		later(ctx, g.small, parent, func() { g.deliverFile(ctx, t) })
	}
}

// later gives a worker something to do in a directory.
func later(ctx context.Context, jobs chan<- func(), dir *pendingDir, work func()) {
	dir.hold()
	jobs <- func() {
		defer dir.release()

		if ctx.Err() == nil {
			work()
		}
	}
}

// beginLarge returns once the file's last run is being fetched. So large files overlap, and are still read
// in order, which lets neighbours share their windows. They also end in order, so that an interrupted get leaves no gaps.
func (g *getter) beginLarge(ctx context.Context, t target, dir *pendingDir) {
	if len(g.ends) == parallelRuns {
		<-g.ends[0]
		g.ends = g.ends[1:]
	}
	if len(g.ends) > 0 {
		t.after = g.ends[len(g.ends)-1]
	}

	begun, ended := make(chan struct{}), make(chan struct{})
	t.allBegun, g.ends = sync.OnceFunc(func() { close(begun) }), append(g.ends, ended)

	dir.hold()
	g.finishing.Go(func() {
		defer close(ended)
		defer dir.release()

		g.deliverFile(ctx, t)
		if t.allBegun(); t.after != nil {
			<-t.after // a file that was there already has not waited
		}
	})
	<-begun
}

func (g *getter) deliverFile(ctx context.Context, t target) {
	g.deliver(t, func(t target) error { return g.getFile(ctx, t) })
}

// deliver lists what fails. A file that cannot have its name gets another, and is listed too.
func (g *getter) deliver(t target, write func(target) error) {
	attempt := func() (err error) {
		if t.has, err = t.dir.occupant(t.name); err != nil {
			return err
		}
		return write(t)
	}

	err := attempt()
	if errors.As(err, new(nameError)) && t.source.Below() != "" {
		if t.name = substitute(t.name); attempt() == nil {
			err = fmt.Errorf("%w, so it is called %q there", err, t.name)
		}
	}
	if err != nil {
		g.fail(t.source.String(), err)
	}
}

func (g *getter) getDir(ctx context.Context, t target, parent *pendingDir) error {
	inside, err := g.enter(ctx, t)
	if err != nil {
		return err
	}

	dir := parent.enter(func() {
		if g.DryRun {
			return
		}

		now, err := inside.Lstat(".")
		if t.has = &now; err == nil {
			err = g.setMetadata(t, inside.Dir, ".")
		}
		if err != nil {
			g.fail(t.source.String(), err)
		}
	})
	defer dir.release()

	small := smallGroup{getter: g, dir: dir}
	defer small.send(ctx)

	return g.files.EachEntry(t.Number, func(entry catalog.Entry) error {
		child := target{source: t.source.To(entry.Name), dir: inside, name: entry.Name}
		if g.excludes(child.source, entry.Type == syscall.S_IFDIR) {
			return nil
		}

		var err error
		if child.Node, err = g.files.Stat(entry.Inode); err == nil && !tree.ValidName(entry.Name) {
			err = syscall.EINVAL
		}
		if err == nil && g.isSmallAndNew(child) {
			small.add(ctx, child)
		} else if err == nil {
			g.get(ctx, child, dir)
		} else {
			g.fail(child.source.String(), err)
		}
		return ctx.Err()
	})
}

// enter opens a directory, and makes it unless it is there.
func (g *getter) enter(ctx context.Context, t target) (inside *landing, err error) {
	inside = &landing{isArchived: func(name string) bool {
		_, err := g.files.Lookup(t.Number, name)
		return !errors.Is(err, fs.ErrNotExist)
	}}

	existed := t.has != nil && t.has.IsDir()
	switch {
	case existed && g.own[t.has.ID]:
		return nil, ownDestination(t.dir.Path(t.name))
	case !existed && t.has != nil && leadsToDirectory(t.dir.Path(t.name)):
		return nil, fmt.Errorf("%s is a link to a directory, which get neither follows nor replaces", t.dir.Path(t.name))
	case g.DryRun && !existed:
		return inside, nil
	case g.DryRun:
	case existed:
		t.dir.Unlock(t.name, *t.has)
	case t.has != nil && t.has.Type() == syscall.S_IFREG:
		err = errkind.First(func() error { return g.displace(ctx, t) }, func() error { return t.dir.Mkdir(t.name) })
	case t.has != nil:
		err = errkind.First(func() error { return t.dir.Remove(t.name, false) }, func() error { return t.dir.Mkdir(t.name) })
	default:
		err = t.dir.claim(t.name, func() error { return t.dir.Mkdir(t.name) })
	}

	if err == nil {
		inside.Dir, _, err = t.dir.OpenDir(t.name)
	}
	if err == nil && existed {
		if inside.listed, err = inside.Names(); !g.DryRun {
			inside.sweep(inside.listed, ".fmsrfs-")
		}
	}
	return inside, err
}
