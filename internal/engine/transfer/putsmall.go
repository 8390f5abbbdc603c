package transfer

import (
	"cmp"
	"context"
	"syscall"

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
	pending *pendingDir
	settled bool
}

func (p *putter) enqueue(ctx context.Context, s source, parent *pendingDir) error {
	p.next.files, p.next.bytes = append(p.next.files, queuedFile{source: s, pending: parent.hold()}), p.next.bytes+s.Size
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
			f.pending.release()
		}
	}
	return nil
}

// putGroup places the plain small files together, and the others one by one.
func (p *putter) putGroup(ctx context.Context, group fileGroup) error {
	scratch := buffer.New(groupBytes + tree.MaxPlaced)
	defer scratch.Release()

	var (
		sources []queuedFile
		small   []tree.SmallFile
	)
	free := scratch.Bytes

	for _, f := range group.files {
		if !p.DryRun && f.readIfPlain(free) {
			sources, small = append(sources, f), append(small, tree.SmallFile{Name: f.Name, Like: f.inode(), Data: free[:f.Size]})
			free = free[f.Size:]
			continue
		}

		_, err := p.putFile(ctx, f.source)
		if err := p.judge(ctx, f.source, err); err != nil {
			return err
		}
	}
	if len(small) == 0 {
		return nil
	}

	return p.a.Tree.PlaceSmall(ctx, small, func(i int, n tree.Node, err error) error {
		f := sources[i]
		if err != nil {
			return p.judge(ctx, f.source, err)
		}

		if f.settled {
			p.memo.add(n, f.Info)
		}
		p.moved.Add(f.Size)
		p.copied(f.Size)
		p.a.Tree.Announce(f.Dir, f.Name.Name, n.Number)
		return nil
	})
}

// readIfPlain is false for a file that needs more care, or meets any trouble.
func (f *queuedFile) readIfPlain(buf []byte) bool {
	if f.Type() != syscall.S_IFREG || f.Size > tree.MaxPlaced || f.IsSparse() || f.alike || f.old.IsDir() {
		return false
	}

	f.settled = f.Settle()
	if xattrs, err := f.dir.Xattrs(f.base); err != nil || len(xattrs) > 0 {
		return false
	}

	local, err := f.dir.Open(f.base, f.Info)
	if err != nil {
		return false
	}
	defer local.Close()

	_, err = local.ReadAt(buf[:f.Size], 0)
	return err == nil && !local.Changed()
}
