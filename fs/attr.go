package fs

import (
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/fmsrfs/fmsrfs/internal/tree"
)

func (s *fileSystem) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	// Desktops and monitors ask for the root all day.
	if in.NodeId != tree.Root {
		s.tree.Activity.Look()
	}

	n, err := s.tree.Stat(in.NodeId)
	return s.attr(out, n, err)
}

func (s *fileSystem) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	attrs := tree.Attrs{
		Mode: given(in.GetMode()), UID: given(in.GetUID()), GID: given(in.GetGID()),
		Accessed: given[time.Time](in.GetATime()), Modified: given[time.Time](in.GetMTime()),
	}
	if size, ok := in.GetSize(); ok {
		attrs.Size = new(int64(size))
	}
	if err := s.dropForeignGroup(&in.InHeader, &attrs); err != nil {
		return s.status(err)
	}

	n, err := s.tree.SetAttrs(s.ctx, in.NodeId, attrs)
	return s.attr(out, n, err)
}

// Access is asked only in root's private mount, where the kernel checks nothing.
func (s *fileSystem) Access(_ <-chan struct{}, in *fuse.AccessIn) fuse.Status {
	n, err := s.tree.Stat(in.NodeId)
	if err == nil && in.Mask&unix.X_OK != 0 && !n.IsDir() && n.Mode&0o111 == 0 {
		return fuse.EACCES
	}
	return s.status(err)
}

func given[T any](value T, ok bool) *T {
	if !ok {
		return nil
	}
	return &value
}
