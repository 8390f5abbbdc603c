package fs

import (
	"encoding/binary"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/fmsrfs/fmsrfs/internal/tree"
)

const accessACL = "system.posix_acl_access"

// modeOfACL returns the permissions of an ACL that says no more than a mode can.
func modeOfACL(acl []byte) (mode uint32, ok bool) {
	const version, headerSize, entrySize = 2, 4, 8
	tags := [...]uint16{0x01, 0x04, 0x20} // owner, group, others

	if len(acl) != headerSize+len(tags)*entrySize || binary.LittleEndian.Uint32(acl) != version {
		return 0, false
	}

	for i, tag := range tags {
		entry := acl[headerSize+i*entrySize:]
		if binary.LittleEndian.Uint16(entry) != tag {
			return 0, false
		}
		mode = mode<<3 | uint32(entry[2]&7)
	}
	return mode, true
}

// setPlainACL is chmod as cp and tar ask for it. They fall back on the real one
// when it is refused, so every doubtful case is. For a directory they would go on
// to its default ACL.
func (s *fileSystem) setPlainACL(in *fuse.InHeader, acl []byte) fuse.Status {
	mode, plain := modeOfACL(acl)

	n, err := s.tree.Stat(in.NodeId)
	if err != nil || !plain || !n.IsRegular() || n.Mode&(syscall.S_ISUID|syscall.S_ISGID|syscall.S_ISVTX) != 0 || (in.Uid != 0 && in.Uid != n.UID) {
		return fuse.ENOTSUP
	}

	defer s.expire(in.NodeId)
	_, err = s.tree.SetAttrs(s.ctx, in.NodeId, tree.Attrs{Mode: &mode})
	return s.status(err)
}
