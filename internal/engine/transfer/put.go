package transfer

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/localfs"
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
func (a *Copier) Put(ctx context.Context, src, dest string) (Result, error) {
	if err := a.Tree.Writable(); err != nil {
		return Result{}, err
	}

	src, info, err := localfs.Source(src)
	if err != nil {
		return Result{}, err
	}

	p := &putter{arrival: arrival{newTransfer(a, "put")}, links: make(map[localfs.FileID]uint64), own: a.ownPlaces()}
	if p.own[info.ID] {
		return Result{}, errkind.Invalidf("%s belongs to this archive; put something else", src)
	}
	if err := p.run(ctx, src, dest, info); err != nil {
		return Result{}, err
	}
	return p.finish(ctx)
}

// putter is a Put under way. One goroutine walks, and others store small files.
type putter struct {
	arrival
	queue chan fileGroup
	next  fileGroup // the one that the walk is filling
	own   placeSet
	links map[localfs.FileID]uint64 // the inodes of source files with several names
}

// source is a local file and the name that it is to have.
type source struct {
	path string
	localfs.Info
	tree.Name
}

func (s source) inode() catalog.Inode {
	return catalog.Inode{Mode: s.Mode, UID: s.UID, GID: s.GID, Size: s.Size, Accessed: s.Accessed, Modified: s.Modified}
}

func (p *putter) run(ctx context.Context, src, dest string, info localfs.Info) error {
	top := source{path: src, Info: info}

	var err error
	if top.Name, err = p.makeParents(dest, info.IsDir()); err != nil {
		return err
	}

	workers, ctx := errgroup.WithContext(ctx)
	p.queue = make(chan fileGroup, queuedGroups)
	for range 2 * sched.Cores() {
		workers.Go(func() error { return p.work(ctx) })
	}

	if progress.Wanted(ctx) {
		counting, stop := context.WithCancel(ctx)
		defer stop()
		go func() { p.total.Store(localfs.TreeSize(counting, src)) }()
	}

	if err = p.put(ctx, top, nil); err == nil {
		err = p.handOver(ctx)
	}
	close(p.queue)
	return cmp.Or(workers.Wait(), err)
}

func (p *putter) put(ctx context.Context, s source, parent *pendingDir) error {
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case s.IsDir():
		return p.judge(s.path, p.putDir(ctx, s, parent))
	case s.Links > 1:
		return p.judge(s.path, p.putLinked(ctx, s))
	case s.Size >= largeFile:
		_, err := p.putFile(ctx, s)
		return p.judge(s.path, err)
	}
	return p.enqueue(ctx, s, parent)
}

func (p *putter) putDir(ctx context.Context, s source, parent *pendingDir) error {
	if p.own[s.ID] {
		p.a.Logger.Warnf("left out %s, which belongs to this archive", s.path)
		return nil
	}

	names, err := localfs.Names(s.path)
	if err != nil {
		return ofFile(err)
	}
	number, err := p.directory(s.Name, specOf(s.Info))
	if err != nil {
		return err
	}

	dir := parent.enter(func() {
		xattrs, err := localfs.Xattrs(s.path)
		p.fail(s.path, errors.Join(err, p.setMetadata(ctx, number, s.inode(), xattrs)))
		p.touched(s.Name, number)
	})
	defer dir.release()

	for _, name := range names {
		child := source{path: filepath.Join(s.path, name), Name: tree.Name{Dir: number, Name: name}}

		if child.Info, err = localfs.Lstat(child.path); err != nil {
			p.fail(child.path, err)
		} else if err := p.put(ctx, child, dir); err != nil {
			return err
		}
	}
	return nil
}

func (p *putter) putLinked(ctx context.Context, s source) error {
	number, seen := p.links[s.ID]
	if seen {
		return p.name(number, s.Name)
	}

	number, err := p.putFile(ctx, s)
	if err == nil {
		p.links[s.ID] = number
	}
	return err
}

func specOf(info localfs.Info) tree.Spec {
	return tree.Spec{Mode: info.Mode, UID: info.UID, GID: info.GID, Device: info.Device}
}

// putFile stores anything but a directory.
func (p *putter) putFile(ctx context.Context, s source) (number uint64, err error) {
	xattrs, err := localfs.Xattrs(s.path)
	if err != nil {
		return 0, ofFile(err)
	}

	spec := specOf(s.Info)
	if s.Type() == syscall.S_IFLNK {
		if spec.Target, err = os.Readlink(s.path); err != nil {
			return 0, ofFile(err)
		}
	}

	return p.place(s.Name, spec, func(number uint64) error {
		if s.Type() == syscall.S_IFREG {
			if err := p.putContent(ctx, number, s); err != nil {
				return err
			}
		}
		return p.setMetadata(ctx, number, s.inode(), xattrs)
	})
}

func (p *putter) close(local *localfs.File, s source) {
	if local.Changed() {
		p.a.Logger.Warnf("%s changed while it was read; put it again for a consistent copy", s.path)
	}
	local.Close()
}

// sourceReader marks the errors of reading as the file's own.
type sourceReader struct{ *localfs.File }

func (r sourceReader) ReadAt(buf []byte, offset int64) (int, error) {
	n, err := r.File.ReadAt(buf, offset)
	if errors.Is(err, io.EOF) && n < len(buf) {
		err = errors.New("it shrank while it was read")
	}
	return n, ofFile(err)
}

func (p *putter) putContent(ctx context.Context, number uint64, s source) error {
	local, err := localfs.Open(s.path, s.Info)
	if err != nil {
		return ofFile(err)
	}
	defer p.close(local, s)

	file, err := p.a.Tree.Open(number)
	if err != nil {
		return err
	}
	defer file.Close(ctx)

	for offset := int64(0); offset < s.Size; {
		start, end := local.NextData(offset)

		err := file.Import(ctx, sourceReader{local}, start, end, func(n int64) { p.advance(ctx, n) })
		if err != nil {
			return err
		}
		offset = end
	}
	return nil
}
