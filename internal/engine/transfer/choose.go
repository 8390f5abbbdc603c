package transfer

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/fmsrfs/fmsrfs/internal/base/localfs"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// A directory that holds this file, starting with these bytes, is a cache.
const (
	cacheTag       = "CACHEDIR.TAG"
	cacheSignature = "Signature: 8a477f597d28d172789f06886806bc55"
)

// chooser decides what of a local tree belongs to a Put.
type chooser struct {
	*transfer
	own placeSet
	// mounts are the archive's own. The process that serves one must not look into it.
	mounts []string
	device uint64
}

// localFile is a file of the source.
type localFile struct {
	dir  *localfs.Dir
	base string
	localfs.Info
}

func (f localFile) path() string { return f.dir.Path(f.base) }

// open returns a directory with the names in it that may count.
func (c chooser) open(f localFile) (dir *localfs.Dir, names []string, err error) {
	// As with tar and rsync, the mount point itself is copied.
	if c.OneFileSystem && f.ID.Device != c.device {
		return nil, nil, nil
	}

	if dir, _, err = f.dir.OpenDir(f.base); err == nil {
		names, err = dir.Names()
	}
	if _, tagged := slices.BinarySearch(names, cacheTag); err == nil && tagged && c.ExcludeCaches && isCache(dir) {
		names = []string{cacheTag}
	}
	return dir, names, err
}

func isCache(dir *localfs.Dir) bool {
	info, err := dir.Lstat(cacheTag)
	if err != nil || info.Type() != syscall.S_IFREG {
		return false
	}

	tag, err := dir.Open(cacheTag, info)
	if err != nil {
		return false
	}
	defer tag.Close()

	start := make([]byte, len(cacheSignature))
	_, err = tag.ReadAt(start, 0)
	return err == nil && string(start) == cacheSignature
}

var (
	errExcluded = errors.New("excluded")
	// errUnseen is a name that cannot be described, and would be excluded if it were a directory.
	errUnseen = errors.New("it cannot be looked at")
	errOwn    = errors.New("it belongs to this archive")
)

// look describes a name in a directory, or fails with errExcluded, errUnseen or errOwn.
func (c chooser) look(dir *localfs.Dir, name string, trail *tree.Trail) (f localFile, err error) {
	f = localFile{dir: dir, base: name}
	if slices.ContainsFunc(c.mounts, func(mount string) bool { return filepath.Base(mount) == name && mount == f.path() }) {
		err = errOwn
	} else if f.Info, err = dir.Lstat(name); err == nil && c.own[f.ID] {
		err = errOwn
	}

	// What cannot be described may be a directory, such as another user's mount.
	switch {
	case !c.excludes(trail, f.IsDir() || err != nil):
		return f, err
	case err != nil && !errors.Is(err, errOwn) && !errors.Is(err, fs.ErrNotExist):
		return f, fmt.Errorf("%w: %w", errUnseen, err)
	}
	return f, errExcluded
}

// each visits the files of a tree other than directories, as far as it can be read, until visit is false.
func (c chooser) each(f localFile, trail *tree.Trail, visit func(localFile) bool) bool {
	if !f.IsDir() {
		return visit(f)
	}

	dir, names, _ := c.open(f)
	for _, name := range names {
		if child, err := c.look(dir, name, trail.To(name)); err == nil && !c.each(child, trail.To(name), visit) {
			return false
		}
	}
	return true
}

// holdsFile reports whether an archived tree has anything but directories.
func holdsFile(files *tree.Tree, n tree.Node) (bool, error) {
	if !n.IsDir() {
		return n.Number != 0, nil
	}

	found := errors.New("found")
	var search func(entry catalog.Entry) error
	search = func(entry catalog.Entry) error {
		if entry.Type != syscall.S_IFDIR {
			return found
		}
		return files.EachEntry(entry.Inode, search)
	}

	if err := files.EachEntry(n.Number, search); !errors.Is(err, found) {
		return false, err
	}
	return true, nil
}
