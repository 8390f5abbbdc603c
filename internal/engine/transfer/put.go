package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"golang.org/x/sync/errgroup"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/localfs"
	"github.com/fmsrfs/fmsrfs/internal/base/mountpoint"
	"github.com/fmsrfs/fmsrfs/internal/base/progress"
	"github.com/fmsrfs/fmsrfs/internal/base/sched"
	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// largeFile is the size from which files go in one at a time. Each is sealed on
// all cores anyway, and its blobs then lie side by side, which makes reads cheap.
const largeFile = 2 * blob.MaxSize

// Put is archive.Put.
func (a *Copier) Put(ctx context.Context, src, dest string, o Options, finish Finish) (Result, error) {
	if err := a.Tree.Writable(); err != nil {
		return Result{}, err
	}
	resolved, info, err := localfs.Source(src)
	if err == nil {
		resolved, err = filepath.Abs(resolved)
	}
	if err != nil {
		return Result{}, err
	}

	p := &putter{
		arrival: newArrival(a, o), memo: newMemo(a.Index, sourcesTable),
		links: make(map[localfs.FileID]uint64), claims: make(map[uint64]localfs.FileID),
	}
	p.choose = chooser{transfer: p.transfer, own: a.ownPlaces(), mounts: mountpoint.OfHome(string(a.Home)), device: info.ID.Device}
	if p.choose.own[info.ID] {
		return Result{}, errkind.Invalidf("%s belongs to this archive; put something else", src)
	}

	top := source{localFile: localFile{dir: localfs.Root(), base: resolved, Info: info}}
	defer top.dir.Close()

	if err := p.admit(top.localFile, dest); err != nil {
		return Result{}, err
	}
	if top.slot, err = p.destination(dest, filepath.Base(src), info.IsDir()); err != nil {
		return Result{}, err
	}

	defer p.watchUpload(ctx)()
	if err := p.run(ctx, top); err != nil {
		return Result{}, err
	}
	return p.finish(ctx, finish)
}

// putter is a Put under way. One goroutine walks, and others store small files.
type putter struct {
	arrival
	choose chooser
	memo   *memo

	queue chan fileGroup
	next  fileGroup // the one that the walk is filling

	links  map[localfs.FileID]uint64 // the inodes of source files with several names
	claims map[uint64]localfs.FileID // the sources of archived files with several names
}

// source is a local file and the name that it is to have.
type source struct {
	localFile
	slot
	// alike means that the archive's file may have the same content.
	alike bool
}

func (s source) inode() catalog.Inode {
	return catalog.Inode{Mode: s.Mode, UID: s.UID, GID: s.GID, Size: s.Size, Accessed: s.Accessed, Modified: s.Modified}
}

func (s source) spec() tree.Spec {
	return tree.Spec{Mode: s.Mode, UID: s.UID, GID: s.GID, Device: s.Device}
}

// admit refuses a backup of what cannot be read, or looks like the mount point of a missing disk.
func (p *putter) admit(top localFile, dest string) error {
	if !p.NeedsFiles || !top.IsDir() {
		return nil
	}
	if _, _, err := p.choose.open(top); err != nil {
		return err
	}

	old, err := p.a.Tree.Resolve(dest)
	if err != nil || !p.choose.each(top, tree.TrailFrom(dest), func(localFile) bool { return false }) {
		return nil
	}

	full, err := holdsFile(p.a.Tree, old)
	if full {
		return fmt.Errorf("%s has no file to back up, but %q in the archive has some, so nothing was changed; "+
			"is its disk mounted? If it is meant to be empty, give --force", top.path(), dest)
	}
	return err
}

func (p *putter) run(ctx context.Context, top source) error {
	if !p.DryRun {
		defer p.memo.save()
	}

	workers, ctx := errgroup.WithContext(ctx)
	p.queue = make(chan fileGroup, queuedGroups)
	for range 2 * sched.Cores() {
		workers.Go(func() error { return p.work(ctx) })
	}

	if progress.Wanted(ctx) {
		go p.measure(ctx, top)
	}

	err := p.put(ctx, top, nil)
	if err == nil {
		err = p.handOver(ctx)
	}
	close(p.queue)
	return cmp.Or(workers.Wait(), err)
}

// measure finds the total for the progress bar.
func (p *putter) measure(ctx context.Context, top source) {
	top.dir = localfs.Root()
	defer top.dir.Close()

	// A small tree is worth finishing, since its upload can take long after it is read.
	const always = 10_000
	var files, total int64
	if p.choose.each(top.localFile, top.trail, func(f localFile) bool {
		files, total = files+1, total+f.Stored()
		return ctx.Err() == nil || files < always
	}) {
		p.total.Store(total)
	}
}

func (p *putter) put(ctx context.Context, s source, parent *pendingDir) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if s.IsDir() {
		return p.judge(ctx, s, p.putDir(ctx, s, parent))
	}
	if number, seen := p.links[s.ID]; seen {
		return p.judge(ctx, s, p.link(ctx, number, s.slot))
	}

	s.alike = p.isAlike(s)
	number, err := s.old.Number, error(nil)

	switch {
	case s.alike && !p.Checksum && s.old.Xattrs == 0 && s.old.HasAttrs(s.inode()) && p.memo.has(s.old, s.Info):
		p.unchanged(s.old.Stored)
	case s.Links > 1 || s.Size >= largeFile:
		number, err = p.putFile(ctx, s)
	default:
		return p.enqueue(ctx, s, parent)
	}

	if err == nil && s.Links > 1 {
		p.links[s.ID] = number
	}
	return p.judge(ctx, s, err)
}

func (p *putter) isAlike(s source) bool {
	old := s.old
	if old.Type() != s.Type() || old.Size != s.Size || old.Device != s.Device || !old.Modified.Equal(s.Modified) {
		return false
	}

	// Names that share an inode in the archive may have parted in the source.
	if old.Links > 1 {
		if id, claimed := p.claims[old.Number]; claimed && id != s.ID {
			return false
		}
		p.claims[old.Number] = s.ID
	}
	return p.isSound(old)
}

// judge lists a file's own trouble, and returns what must end the transfer.
func (p *putter) judge(ctx context.Context, s source, err error) error {
	if !isOfFile(err) {
		return err
	}

	// The top has no parent that could vouch for its absence.
	if _, now := s.dir.Lstat(s.base); !errors.Is(err, fs.ErrNotExist) || !errors.Is(now, fs.ErrNotExist) || filepath.IsAbs(s.base) {
		p.fail(s.path(), err)
		return nil
	}

	p.count(func(r *Result) { r.Vanished = append(r.Vanished, s.path()) })
	if p.Delete {
		return p.remove(ctx, s.trail, s.Name)
	}
	return nil
}

func (p *putter) putDir(ctx context.Context, s source, parent *pendingDir) error {
	opened, names, err := p.choose.open(s.localFile)
	if err != nil {
		return ofFile(err)
	}
	number, err := p.directory(s.slot, s.spec())
	if err != nil {
		return err
	}

	// Names are removed last, so that a file which was only renamed never leaves the archive.
	var gone []string
	dir := parent.enter(func() {
		if err := p.finishDir(ctx, s, number, gone); err != nil && ctx.Err() == nil {
			p.fail(s.path(), err)
		}
	})
	defer dir.release()

	return p.pair(s.old, names, func(name string, inSource bool, old tree.Node) error {
		child, err := source{slot: slot{Name: tree.Name{Dir: number, Name: name}, trail: s.trail.To(name), old: old}}, errExcluded
		if inSource {
			child.localFile, err = p.choose.look(opened, name, child.trail)
		}

		switch {
		case err == nil:
			return p.put(ctx, child, dir)
		case errors.Is(err, errOwn):
			p.a.Logger.Warnf("left out %s, which belongs to this archive", child.path())
		case errors.Is(err, errUnseen) && (old.Number == 0 || p.excludes(child.trail, old.IsDir())):
		case !errors.Is(err, errExcluded):
			return p.judge(ctx, child, ofFile(err))
		case p.Delete && old.Number != 0:
			gone = append(gone, name)
		}
		return nil
	})
}

func (p *putter) finishDir(ctx context.Context, s source, number uint64, gone []string) error {
	for _, name := range gone {
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := p.remove(ctx, s.trail.To(name), tree.Name{Dir: number, Name: name}); err != nil {
			return err
		}
	}

	xattrs, err := s.dir.Xattrs(s.base)
	if errors.Is(err, fs.ErrNotExist) {
		return nil // it has vanished since it was read
	} else if err != nil {
		return err
	}
	return p.matchMetadata(ctx, s.slot, number, s.inode(), xattrs)
}

// pair visits the names of a local directory and of its archived copy, in order.
func (p *putter) pair(copied tree.Node, names []string, visit func(name string, inSource bool, old tree.Node) error) error {
	archived := p.a.Tree.Entries(copied)

	for archived.Err == nil && (len(names) > 0 || archived.Name != "") {
		name := archived.Name
		inSource := len(names) > 0 && (name == "" || names[0] <= name)
		if inSource {
			name, names = names[0], names[1:]
		}

		var old tree.Node
		if inode := archived.Take(name); inode != 0 {
			if n, err := p.a.Tree.Stat(inode); err == nil {
				old = n
			} else if !tree.IsGone(err) {
				return err
			}
		}

		if err := visit(name, inSource, old); err != nil {
			return err
		}
	}
	return archived.Err
}
