package main

import (
	"os"
	"path"
	"path/filepath"
	"strings"

	"github.com/fmsrfs/fmsrfs/internal/base/mountpoint"
	"github.com/fmsrfs/fmsrfs/internal/base/paths"
	"github.com/fmsrfs/fmsrfs/internal/home"
)

// checkArchivePaths refuses what would be read as a path in the archive, but is
// hardly meant as one: an unset variable, or a path that leads through a mount point.
func (a *app) checkArchivePaths(names ...string) error {
	for _, name := range names {
		if name == "" {
			return usagef("a path in the archive is empty; write / for its top")
		}
		if !filepath.IsAbs(name) && !strings.HasPrefix(name, "./") && !strings.HasPrefix(name, "../") {
			continue
		}

		if dir, rest := a.mountHolding(name); dir != "" && rest != path.Clean(name) {
			return usagef("%s leads through the mount at %s; paths in the archive start at its top, so write %s",
				name, dir, shellQuote(rest))
		}
	}

	return nil
}

// checkFromInside also refuses a relative path while the working directory is below a mount's
// top. It would name another file than it does to the shell.
func (a *app) checkFromInside(names ...string) error {
	for _, name := range names {
		if dir, here := a.mountHolding("."); dir != "" && here != "." && name != "" && !filepath.IsAbs(name) {
			return usagef("paths in the archive start at its top, and not in this directory of the mount; write %s",
				shellQuote(path.Join("/", here, name)))
		}
	}
	return a.checkArchivePaths(names...)
}

// mountHolding returns this home's mount or usual mount point that a local path leads into,
// if any, and the rest of the path.
func (a *app) mountHolding(name string) (dir, rest string) {
	client, err := a.client()
	if err != nil {
		return "", ""
	}

	name, dirs := paths.Resolve(name), mountpoint.OfHome(client.Home)
	if idle := a.idleMountPoint(); idle != "" {
		dirs = append(dirs, idle)
	}

	if dir = paths.Holder(dirs, name); dir != "" {
		rest, _ = paths.Below(name, dir)
	}
	return dir, rest
}

// idleMountPoint returns the archive's usual mount point, if that is a plain directory just now.
func (a *app) idleMountPoint() string {
	client, err := a.client()
	if err != nil {
		return ""
	}

	dir := home.Dir(client.Home).MountPoint()
	if dir == "" || mountpoint.Holding(dir) == dir || !home.Present(dir) {
		return ""
	}
	return dir
}

// warnOfStrayFiles is for what was copied to the mount point while nothing was mounted.
func (a *app) warnOfStrayFiles() {
	if dir := a.idleMountPoint(); dir != "" {
		if entries, _ := os.ReadDir(dir); len(entries) > 0 {
			a.log.Warnf("the archive is not mounted at %s, so the files there, such as %q, are not in it; store them with `%s`, and then remove them",
				dir, entries[0].Name(), a.suggest("put "+shellQuote(dir)+" /"))
		}
	}
}
