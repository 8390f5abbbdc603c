package fs

import (
	"errors"
	"runtime"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/fmsrfs/fmsrfs/internal/base/acl"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// isShown keeps other filesystems' own attributes out of the mount, since nothing here would honour them.
func isShown(name string) bool {
	return runtime.GOOS != "linux" || isACL(name) ||
		strings.HasPrefix(name, "user.") || strings.HasPrefix(name, "trusted.") || strings.HasPrefix(name, "security.")
}

func (s *fileSystem) GetXAttr(_ <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	if !isShown(name) {
		return 0, fuse.ENOTSUP
	}

	value, err := s.tree.Xattr(in.NodeId, name)
	if err != nil {
		return 0, s.status(err)
	}
	return fit(dest, value)
}

func (s *fileSystem) ListXAttr(_ <-chan struct{}, in *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	names, err := s.tree.Xattrs(in.NodeId)
	if err != nil {
		return 0, s.status(err)
	}

	var list []byte
	for _, name := range names {
		if isShown(name) && (in.Uid == 0 || !strings.HasPrefix(name, "trusted.")) {
			list = append(append(list, name...), 0)
		}
	}
	return fit(dest, list)
}

func fit(dest, value []byte) (uint32, fuse.Status) {
	if copy(dest, value) < len(value) {
		return uint32(len(value)), fuse.ERANGE
	}
	return uint32(len(value)), fuse.OK
}

func (s *fileSystem) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	if name == acl.Access {
		return s.setACL(&in.InHeader, value)
	} else if !isShown(name) {
		return fuse.ENOTSUP
	}

	mode := tree.XattrAny
	if in.Flags&unix.XATTR_CREATE != 0 {
		mode = tree.XattrCreate
	} else if in.Flags&unix.XATTR_REPLACE != 0 {
		mode = tree.XattrReplace
	}
	return s.status(s.tree.SetXattr(in.NodeId, name, value, mode))
}

func (s *fileSystem) RemoveXAttr(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	if !isShown(name) {
		return fuse.ENOTSUP
	}
	err := s.tree.RemoveXattr(in.NodeId, name)
	if isACL(name) && errors.Is(err, tree.ErrNoXattr) {
		return fuse.OK
	}
	return s.status(err)
}
