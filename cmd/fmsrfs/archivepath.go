package main

import (
	"context"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/mountpoint"
	"github.com/fmsrfs/fmsrfs/internal/base/paths"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

// checkArchivePaths refuses what would be read as a path in the archive, but is
// hardly meant as one: an unset variable, or a path that leads through a mount.
func (a *app) checkArchivePaths(names ...string) error {
	for _, name := range names {
		if name == "" {
			return usagef("a path in the archive is empty; write / for its top")
		}

		if dir, rest := a.mountHolding(name); dir != "" {
			return usagef("%s leads through the mount at %s; paths in the archive start at its top, so write %s",
				name, dir, shellQuote(rest))
		}
	}

	return nil
}

// mountHolding returns this home's mount that an absolute path leads into, if any,
// and the rest of the path.
func (a *app) mountHolding(name string) (dir, rest string) {
	client, err := a.client()
	if err != nil || !filepath.IsAbs(name) {
		return "", ""
	}

	name = paths.Resolve(filepath.Clean(name))

	for dir = name; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if mount, found := mountpoint.Find(dir); found && paths.Resolve(mount.Home) == paths.Resolve(client.Home) {
			rest, _ = paths.Below(name, dir)

			return dir, rest
		}
	}

	return "", ""
}

// slashedFile refuses to copy a file to a destination that ends in a slash. The
// file would take the directory's name, and the next such copy would replace it.
func slashedFile(src, dest string) error {
	return usagef("%s is not a directory, but the destination ends in a slash; end it with the file's name, as in %s",
		src, shellQuote(path.Join(dest, path.Base(src))))
}

func namesDirectory(dest string) bool {
	return strings.HasSuffix(dest, "/") || strings.HasSuffix(dest, "/.")
}

// isLocalFile reports whether something other than a directory is at a path.
func isLocalFile(arg string) bool {
	name, err := localPath(arg)
	if err != nil {
		return false
	}

	info, err := os.Stat(name)

	return err == nil && !info.IsDir()
}

// isArchivedFile is isLocalFile for the archive. It lists the parent, since a file
// is listed just as a directory that holds only its namesake.
func (a *app) isArchivedFile(ctx context.Context, name string, at archive.Point) (bool, error) {
	parent, base := path.Split(path.Join("/", name))
	entries, err := perform(ctx, a, daemon.List, daemon.ListRequest{Path: parent, At: at})

	return slices.ContainsFunc(entries, func(e archive.Entry) bool { return e.Name == base && !e.Mode.IsDir() }), err
}
