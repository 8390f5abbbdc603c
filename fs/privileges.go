package fs

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/fmsrfs/fmsrfs/internal/tree"
)

func isPrivileged(n tree.Node) bool {
	return n.Mode&(syscall.S_ISUID|syscall.S_ISGID) != 0 || n.Xattrs > 0
}

// dropPrivileges does for a direct write what the kernel does for any other.
func (s *fileSystem) dropPrivileges(in *fuse.InHeader) error {
	number := in.NodeId
	n, err := s.tree.Stat(number)
	if err != nil || !isPrivileged(n) {
		return err
	}
	if err := s.tree.RemoveXattr(number, "security.capability"); err != nil && !errors.Is(err, tree.ErrNoXattr) {
		return err
	}

	mode := n.Mode &^ syscall.S_ISUID
	if mode&syscall.S_IXGRP != 0 || (mode&syscall.S_ISGID != 0 && !inGroup(in, n.GID)) {
		mode &^= syscall.S_ISGID
	}
	if mode == n.Mode {
		return nil
	}

	defer s.expire(number)
	_, err = s.tree.SetAttrs(s.ctx, number, tree.Attrs{Mode: &mode})
	return err
}

// dropForeignGroup takes the set-group-ID bit from a file that somebody outside its group changes. For FUSE,
// the kernel does so only if the group may execute the file. Before a write it sends an empty SETATTR.
func (s *fileSystem) dropForeignGroup(in *fuse.InHeader, attrs *tree.Attrs) error {
	touches := attrs.Size == nil && (attrs.Accessed != nil || attrs.Modified != nil)
	if in.Uid == 0 || touches {
		return nil
	}

	n, err := s.tree.Stat(in.NodeId)
	if attrs.Mode != nil {
		n.Mode = n.Type() | *attrs.Mode&tree.PermissionBits
	}
	if err == nil && !n.IsDir() && n.Mode&syscall.S_ISGID != 0 && !inGroup(in, n.GID) {
		attrs.Mode = new(n.Mode &^ syscall.S_ISGID)
	}
	return err
}

// inGroup reports whether a caller may leave a file of some group its set-group-ID bit.
func inGroup(in *fuse.InHeader, gid uint32) bool {
	return in.Uid == 0 || in.Gid == gid || hasGroup(in.Pid, gid)
}

// hasGroup looks among a process's supplementary groups, which no request carries.
func hasGroup(pid, gid uint32) bool {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid)) // in doubt it has not
	_, groups, _ := strings.Cut(string(status), "\nGroups:")
	groups, _, _ = strings.Cut(groups, "\n")

	return slices.Contains(strings.Fields(groups), strconv.FormatUint(uint64(gid), 10))
}
