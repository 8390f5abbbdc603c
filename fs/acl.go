package fs

import (
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/fmsrfs/fmsrfs/internal/base/acl"
)

func isACL(name string) bool { return name == acl.Access || name == acl.Default }

// setACL leaves the checks of the list and of the caller's right to the kernel.
func (s *fileSystem) setACL(in *fuse.InHeader, list []byte) fuse.Status {
	defer s.expire(in.NodeId)

	return s.status(s.tree.SetACL(in.NodeId, list, func(gid uint32) bool { return inGroup(in, gid) }))
}
