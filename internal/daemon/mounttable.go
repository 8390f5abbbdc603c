package daemon

import (
	"os"
	"path/filepath"

	"github.com/moby/sys/mountinfo"
)

const (
	filesystemType = "fuse.fmsrfs"
	maxLinks       = 40
)

// Resolve removes the symbolic links from an absolute path, as far as it exists.
// It works on a dead mount point, which cannot be examined.
func Resolve(path string) string {
	return resolveOutside(nil, path)
}

// resolveOutside is Resolve that looks into none of the given mounts, so that a
// daemon can use it without calling itself.
func resolveOutside(mounts []string, path string) string {
	links := 0

	var resolve func(string) string
	resolve = func(path string) string {
		if path == filepath.Dir(path) {
			return path
		}

		parent := resolve(filepath.Dir(path))
		path = filepath.Join(parent, filepath.Base(path))

		if holderOf(mounts, path) != "" {
			return path
		}

		target, err := os.Readlink(path)
		if err != nil || links == maxLinks {
			return path
		}
		links++

		if !filepath.IsAbs(target) {
			target = filepath.Join(parent, target)
		}

		return resolve(filepath.Clean(target))
	}

	return resolve(path)
}

// Below returns path relative to dir, and whether it is dir or inside it.
func Below(dir, path string) (string, bool) {
	rest, err := filepath.Rel(dir, path)

	return rest, err == nil && filepath.IsLocal(rest)
}

// holderOf returns the one of dirs that is or contains path, if any.
func holderOf(dirs []string, path string) string {
	for _, dir := range dirs {
		if _, inside := Below(dir, path); inside {
			return dir
		}
	}

	return ""
}

// mountedHome looks in the kernel's table for an fmsrfs mount, live or dead, at a
// resolved path. A mount's source is its home.
func mountedHome(dir string) (home string, mounted bool) {
	mounts, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) {
		return m.Mountpoint != dir, false
	})
	if err != nil || len(mounts) == 0 {
		return "", false
	}

	top := mounts[len(mounts)-1]

	return top.Source, top.FSType == filesystemType
}
