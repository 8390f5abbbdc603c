package fs

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/fmsrfs/fmsrfs/internal/base/acl"
)

func isACL(name string) bool { return name == acl.Access || name == acl.Default }

// setACL leaves the checks of the list and of the caller's right to the kernel.
func (s *fileSystem) setACL(in *fuse.InHeader, list []byte) fuse.Status {
	defer s.expire(in.NodeId)

	return s.status(s.tree.SetACL(in.NodeId, list, func(gid uint32) bool {
		return in.Uid == 0 || in.Gid == gid || hasGroup(in.Pid, gid)
	}))
}

// hasGroup looks among a process's supplementary groups, which no request carries.
func hasGroup(pid, gid uint32) bool {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid)) // in doubt it has not
	_, groups, _ := strings.Cut(string(status), "\nGroups:")
	groups, _, _ = strings.Cut(groups, "\n")

	return slices.Contains(strings.Fields(groups), strconv.FormatUint(uint64(gid), 10))
}
