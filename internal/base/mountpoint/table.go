package mountpoint

import (
	"github.com/moby/sys/mountinfo"

	"github.com/fmsrfs/fmsrfs/internal/base/paths"
)

// TypeName is the FUSE subtype under which an archive is mounted.
const TypeName = "fmsrfs"

// Mount is an entry of the kernel's table.
type Mount struct {
	Home         string // the mount's source
	Major, Minor int    // its device
}

// Find returns the fmsrfs mount, live or dead, at a resolved path. One that lies
// under another mount does not count, and without a table none is known.
func Find(dir string) (Mount, bool) {
	mounts, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) {
		return m.Mountpoint != dir, false
	})
	if err != nil || len(mounts) == 0 {
		return Mount{}, false
	}

	top := mounts[len(mounts)-1]

	return Mount{Home: top.Source, Major: top.Major, Minor: top.Minor}, isOurs(top.FSType)
}

// OfHome returns where a home's archive is mounted.
func OfHome(home string) (dirs []string) {
	mounts, _ := mountinfo.GetMounts(nil) // no table, no mounts
	for _, m := range mounts {
		if isOurs(m.FSType) && paths.Resolve(m.Source) == paths.Resolve(home) {
			dirs = append(dirs, m.Mountpoint)
		}
	}
	return dirs
}

// Holding returns the mount point of the filesystem that a resolved path lies on. It is
// empty without a table.
func Holding(path string) (dir string) {
	mounts, _ := mountinfo.GetMounts(nil) // no table, no mounts
	for _, m := range mounts {
		if paths.Within(path, m.Mountpoint) && len(m.Mountpoint) > len(dir) && m.FSType != "autofs" {
			dir = m.Mountpoint
		}
	}
	return dir
}
