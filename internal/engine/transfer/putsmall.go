package transfer

import (
	"cmp"
	"context"
	"syscall"

	"github.com/fmsrfs/fmsrfs/internal/base/localfs"
	"github.com/fmsrfs/fmsrfs/internal/buffer"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// Workers take files in groups, since waking one costs more than a small file does.
const (
	groupFiles = 64
	groupBytes = 512 << 10
	// queuedGroups keeps the workers busy while the walk reads a directory.
	queuedGroups = 8
)

// fileGroup is neighbouring files that wait for a worker.
type fileGroup struct {
	files []queuedFile
	bytes int64
}

// queuedFile keeps its directory from being finished.
type queuedFile struct {
	source
	dir *pendingDir
}

func (p *putter) enqueue(ctx context.Context, s source, parent *pendingDir) error {
	p.next.files, p.next.bytes = append(p.next.files, queuedFile{s, parent.hold()}), p.next.bytes+s.Size
	if len(p.next.files) < groupFiles && p.next.bytes < groupBytes {
		return nil
	}
	return p.handOver(ctx)
}

func (p *putter) handOver(ctx context.Context) error {
	select {
	case p.queue <- p.next:
		p.next = fileGroup{}
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (p *putter) work(ctx context.Context) error {
	for group := range p.queue {
		if err := cmp.Or(p.putGroup(ctx, group), ctx.Err()); err != nil {
			return err
		}
		for _, f := range group.files {
			f.dir.release()
		}
	}
	return nil
}

// putGroup places the plain small files together, and the others one by one.
func (p *putter) putGroup(ctx context.Context, group fileGroup) error {
	scratch := buffer.New(groupBytes + tree.MaxPlaced)
	defer scratch.Release()

	var (
		sources []source
		small   []tree.SmallFile
	)
	free := scratch.Bytes

	for _, f := range group.files {
		var err error

		if !f.isSmallAndPlain() {
			_, err = p.putFile(ctx, f.source)
		} else if err = p.readWhole(f.source, free[:f.Size]); err == nil {
			sources, small = append(sources, f.source), append(small, tree.SmallFile{Name: f.Name, Like: f.inode(), Data: free[:f.Size]})
			free = free[f.Size:]
		}

		if err := p.judge(f.path, err); err != nil {
			return err
		}
	}

	return p.a.Tree.PlaceSmall(ctx, small, func(i int, number uint64, err error) error {
		if err == nil {
			p.advance(ctx, sources[i].Size)
			p.arrived(number, sources[i].Name)
		}
		return p.judge(sources[i].path, err)
	})
}

func (s source) isSmallAndPlain() bool {
	if s.Type() != syscall.S_IFREG || s.Size > tree.MaxPlaced || s.IsSparse() {
		return false
	}

	xattrs, err := localfs.Xattrs(s.path)
	return err == nil && len(xattrs) == 0
}

func (p *putter) readWhole(s source, data []byte) error {
	local, err := localfs.Open(s.path, s.Info)
	if err != nil {
		return ofFile(err)
	}
	defer p.close(local, s)

	_, err = sourceReader{local}.ReadAt(data, 0)
	return err
}
