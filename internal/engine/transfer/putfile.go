package transfer

import (
	"context"
	"errors"
	"io"
	"syscall"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/localfs"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

const (
	// A file that changes while it is read gets this many tries. The last takes it as it comes.
	readTries  = 3
	retryPause = 50 * time.Millisecond
)

// putFile stores anything but a directory, unless the archive has it, and returns its inode.
func (p *putter) putFile(ctx context.Context, s source) (number uint64, err error) {
	for try := 1; ; try++ {
		if number, err = p.tryFile(ctx, s, try == readTries); !errors.Is(err, errChanged) {
			return number, err
		}

		time.Sleep(retryPause)
		if s.Info, err = s.dir.Lstat(s.base); err != nil {
			return 0, ofFile(err)
		}
		if s.alike = false; s.IsDir() {
			return 0, ofFile(errors.New("it became a directory while it was read"))
		}
	}
}

func (p *putter) tryFile(ctx context.Context, s source, last bool) (uint64, error) {
	settled := s.Type() == syscall.S_IFREG && s.Settle()

	spec := s.spec()
	xattrs, err := s.dir.Xattrs(s.base)
	if err == nil && s.Type() == syscall.S_IFLNK {
		spec.Target, err = s.dir.Readlink(s.base)
	}
	if err != nil {
		return 0, ofFile(err)
	}

	var n tree.Node
	switch {
	case s.alike && s.old.Target == spec.Target && p.mayMatch(s.old, s.inode(), xattrs) && p.hasContent(ctx, s):
		n, err = p.keep(ctx, s, xattrs)
	case p.DryRun:
		return 0, p.name(ctx, 0, s.slot, s.Stored())
	case s.Type() == syscall.S_IFREG:
		var still bool
		n, still, err = p.putRegular(ctx, s, xattrs, last)
		settled = settled && still
	default:
		n, err = p.place(ctx, s.slot, spec, func(number uint64) error { return p.setMetadata(ctx, number, s.inode(), xattrs) })
	}

	if err == nil && settled {
		p.memo.add(n, s.Info)
	}
	return n.Number, err
}

func (p *putter) hasContent(ctx context.Context, s source) bool {
	return s.Type() != syscall.S_IFREG || (!p.Checksum && p.memo.has(s.old, s.Info)) ||
		verification{blobs: p.a.Blobs, files: p.a.Tree}.same(ctx, s.old, s.dir, s.base, s.Info)
}

// keep leaves the archive's file where it is, and returns it as it was compared.
func (p *putter) keep(ctx context.Context, s source, xattrs []localfs.Xattr) (tree.Node, error) {
	// It may have been written to through a mount.
	if now, err := p.a.Tree.Stat(s.old.Number); err != nil || now.Sum != s.old.Sum || !now.Modified.Equal(s.old.Modified) {
		return now, errChanged
	}
	if err := p.matchMetadata(ctx, s.slot, s.old.Number, s.inode(), xattrs); err != nil {
		return s.old, err
	}

	n := s.old
	n.Xattrs = 0
	for _, x := range xattrs {
		n.Xattrs += tree.XattrSize(x.Name, x.Value)
	}

	p.unchanged(n.Stored)
	return n, nil
}

// putRegular reports whether the file held still, which before the last try it must.
func (p *putter) putRegular(ctx context.Context, s source, xattrs []localfs.Xattr, last bool) (n tree.Node, still bool, err error) {
	local, err := s.dir.Open(s.base, s.Info)
	if err != nil {
		return n, false, ofFile(err)
	}
	defer local.Close()

	var read int64
	advance := func(bytes int64) { read += bytes; p.moved.Add(bytes) }

	n, err = p.place(ctx, s.slot, s.spec(), func(number uint64) error {
		like := s.inode()
		size, err := p.importContent(ctx, number, sourceReader{local}, s.Size, advance)
		if err != nil {
			return err
		}
		if still = size == s.Size && !local.Changed(); !still && !last {
			p.moved.Add(-read)
			return errChanged
		}

		like.Size = size
		return p.setMetadata(ctx, number, like, xattrs)
	})

	if err == nil && !still {
		p.count(func(r *Result) { r.Changed = append(r.Changed, s.path()) })
	}
	return n, still, err
}

// sourceReader marks the errors of reading as the file's own.
type sourceReader struct{ *localfs.File }

// shrunk is where a file ended too soon.
type shrunk int64

func (shrunk) Error() string { return "it shrank while it was read" }

func (r sourceReader) ReadAt(buf []byte, offset int64) (int, error) {
	n, err := r.File.ReadAt(buf, offset)
	if errors.Is(err, io.EOF) {
		return n, shrunk(offset + int64(n))
	}
	return n, ofFile(err)
}

// importContent returns the size that it found, which is less than expected for a file that has shrunk.
func (p *putter) importContent(ctx context.Context, number uint64, local sourceReader, size int64, advance func(int64)) (int64, error) {
	file, err := p.a.Tree.Open(number)
	if err != nil {
		return 0, err
	}
	defer file.Close(ctx)

	for offset := int64(0); offset < size; {
		start, end := local.NextData(offset)
		offset = min(start, size)

		err := file.Import(ctx, local, offset, min(end, size), func(bytes int64) { offset += bytes; advance(bytes) })
		if at, ended := errors.AsType[shrunk](err); ended {
			size = int64(at)
		} else if err != nil {
			return 0, err
		}
	}
	return size, nil
}
