package fs

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// The flags of renameat2.
const (
	renameNoReplace = 1 << iota
	renameExchange
)

func spec(caller *fuse.InHeader, mode, umask uint32) tree.Spec {
	return tree.Spec{Mode: mode, UID: caller.Uid, GID: caller.Gid, Masked: true, Umask: umask}
}

// Lookup is asked for "." and ".." only on behalf of a file handle, as an NFS server uses them.
func (s *fileSystem) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	if s.tree.Activity.Look(); name != "." && name != ".." {
		n, err := s.tree.Lookup(in.NodeId, name)
		return s.entry(out, n, err)
	}

	n, err := s.tree.Stat(in.NodeId)
	if err == nil && name == ".." {
		n, err = s.tree.Stat(n.Parent)
	}
	return s.entry(out, n, err)
}

// Forget comes when the kernel drops an inode, which for one without names is as
// soon as nothing uses it.
func (s *fileSystem) Forget(node, _ uint64) {
	if err := s.tree.Forget(node); err != nil {
		s.logger.WithError(err).Debug("a deleted file is left to the next start")
	}
}

func (s *fileSystem) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	n, err := s.tree.Create(in.NodeId, name, spec(&in.InHeader, syscall.S_IFDIR|in.Mode&tree.PermissionBits, in.Umask))
	return s.entry(out, n, err)
}

func (s *fileSystem) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	node := spec(&in.InHeader, in.Mode, mknodUmask(in))
	node.Device = in.Rdev

	n, err := s.tree.Create(in.NodeId, name, node)
	return s.entry(out, n, err)
}

func (s *fileSystem) Symlink(_ <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	link := spec(in, syscall.S_IFLNK|0o777, 0)
	link.Target = target

	n, err := s.tree.Create(in.NodeId, name, link)
	return s.entry(out, n, err)
}

func (s *fileSystem) Readlink(_ <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	n, err := s.tree.Stat(in.NodeId)
	return []byte(n.Target), s.status(err)
}

func (s *fileSystem) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	n, err := s.tree.Link(in.Oldnodeid, in.NodeId, name)
	return s.entry(out, n, err)
}

func (s *fileSystem) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return s.status(s.tree.Unlink(in.NodeId, name))
}

func (s *fileSystem) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return s.status(s.tree.Rmdir(in.NodeId, name))
}

func (s *fileSystem) Rename(_ <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	mode := tree.RenameReplace

	switch in.Flags {
	case 0:
	case renameNoReplace:
		mode = tree.RenameNoReplace
	case renameExchange:
		mode = tree.RenameExchange
	default:
		return fuse.EINVAL
	}
	return s.status(s.tree.Rename(tree.Name{Dir: in.NodeId, Name: oldName}, tree.Name{Dir: in.Newdir, Name: newName}, mode))
}
