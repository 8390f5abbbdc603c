package archive

import (
	"context"
	"io/fs"
	"path"
	"syscall"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// Entry describes a file of any type.
type Entry struct {
	// Name is bytes, and need not be UTF-8.
	Name     string
	Mode     fs.FileMode
	Size     int64
	ModTime  time.Time
	UID, GID uint32
	Links    uint32
	// Target is where a symbolic link points.
	Target string
}

// ListOptions change what List shows.
type ListOptions struct {
	// At is the point to list.
	At Point
	// Recursive lists all below a directory, as of one moment. Names are then paths from there.
	Recursive bool
}

// List visits a directory's entries in order of name. Any other file lists itself.
func (a *Archive) List(ctx context.Context, name string, o ListOptions, visit func(Entry) error) error {
	list := func(files *tree.Tree) error {
		n, err := files.Find(name)
		if err != nil {
			return err
		} else if !n.IsDir() {
			return visit(entryOf(path.Base(path.Clean(name)), n))
		}

		return files.Walk(ctx, n.Number, tree.TrailFrom(name), o.Recursive, func(at *tree.Trail, n tree.Node) error { return visit(entryOf(at.Below(), n)) })
	}
	if o.Recursive {
		return a.withFixed(ctx, o.At, list)
	}

	files, err := a.treeAt(ctx, o.At)
	if err != nil {
		return err
	}
	return list(files)
}

func entryOf(name string, n tree.Node) Entry {
	e := Entry{Name: name, Mode: fileMode(n), Size: n.Size, ModTime: n.Modified, UID: n.UID, GID: n.GID, Links: n.Links, Target: n.Target}
	if n.IsDir() {
		e.Size = 0
	}
	return e
}

func fileMode(n tree.Node) fs.FileMode {
	mode := fs.FileMode(n.Mode).Perm()

	switch n.Type() {
	case syscall.S_IFDIR:
		mode |= fs.ModeDir
	case syscall.S_IFLNK:
		mode |= fs.ModeSymlink
	case syscall.S_IFIFO:
		mode |= fs.ModeNamedPipe
	case syscall.S_IFSOCK:
		mode |= fs.ModeSocket
	case syscall.S_IFBLK:
		mode |= fs.ModeDevice
	case syscall.S_IFCHR:
		mode |= fs.ModeDevice | fs.ModeCharDevice
	}

	if n.Mode&syscall.S_ISUID != 0 {
		mode |= fs.ModeSetuid
	}
	if n.Mode&syscall.S_ISGID != 0 {
		mode |= fs.ModeSetgid
	}
	if n.Mode&syscall.S_ISVTX != 0 {
		mode |= fs.ModeSticky
	}
	return mode
}
