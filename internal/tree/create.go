package tree

import (
	"errors"
	"strings"
	"syscall"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

// Spec describes a new inode.
type Spec struct {
	Mode, UID, GID, Device uint32
	Target                 string
	// Masked lets the directory's default ACL limit the mode and pass on, or else Umask limit it.
	Masked bool
	Umask  uint32
}

// Create makes an inode of any type under a new name.
func (t *Tree) Create(dir uint64, name string, spec Spec) (n Node, err error) {
	err = t.update(func(u update) error {
		parent, err := u.vacancy(dir, name)
		if err != nil {
			return err
		}
		if n, err = u.newNode(parent, spec); err != nil {
			return err
		}

		n.Links++
		if n.IsDir() {
			n.Links++
			n.Parent = dir
		}
		u.put(n)
		u.attach(&parent, name, n)
		u.put(parent)
		return nil
	})
	return n, err
}

// CreateUnnamed makes an inode that lasts only if it is linked before Forget, or
// before the process ends.
func (t *Tree) CreateUnnamed(dir uint64, spec Spec) (n Node, err error) {
	err = t.update(func(u update) error {
		parent, err := u.directory(dir)
		if err != nil {
			return err
		}
		if n, err = u.newNode(parent, spec); err != nil {
			return err
		}

		t.orphan(u, n)
		return nil
	})
	return n, err
}

// Link gives an inode one more name.
func (t *Tree) Link(number, dir uint64, name string) (Node, error) {
	err := t.update(func(u update) error { return u.link(number, dir, name) })
	if err != nil {
		return Node{}, err
	}
	return t.Stat(number)
}

// Replace is Link, except that it atomically takes the name from a file that has
// it, and removes that file unless it is still in use.
func (t *Tree) Replace(number, dir uint64, name string) error {
	var old Node

	err := t.update(func(u update) (err error) {
		if old, err = t.unlink(u, dir, name, false); err != nil && !errors.Is(err, syscall.ENOENT) {
			return err
		}
		return u.link(number, dir, name)
	})
	if err != nil {
		return err
	}
	return t.Forget(old.Number)
}

func (u update) link(number, dir uint64, name string) error {
	parent, err := u.vacancy(dir, name)
	if err != nil {
		return err
	}

	n, err := node(u.Rows, number)
	switch {
	case err != nil:
		return err
	case n.IsDir():
		return syscall.EPERM
	case n.Links >= MaxLinks:
		return syscall.EMLINK
	case n.Links == 0 && !n.Excess:
		u.Remove(catalog.Key(catalog.OrphanPrefix, number))
	}

	n.Links++
	n.Changed = u.now
	u.put(n)
	u.attach(&parent, name, n)
	u.put(parent)
	return nil
}

func (u update) newNode(parent Node, spec Spec) (Node, error) {
	if len(spec.Target) > MaxTarget {
		return Node{}, syscall.ENAMETOOLONG
	}

	// Numbers are never used again, so a stale one cannot name another file.
	last, err := u.Number(catalog.LastInodeKey)
	if err != nil {
		return Node{}, err
	}
	u.Set(catalog.LastInodeKey, catalog.EncodeNumber(last+1))

	n := Node{Number: last + 1, Inode: catalog.Inode{
		Mode: spec.Mode, UID: spec.UID, GID: spec.GID, Device: spec.Device,
		Target: spec.Target, Size: int64(len(spec.Target)),
		Accessed: u.now, Modified: u.now, Changed: u.now,
	}}

	if parent.Mode&syscall.S_ISGID != 0 {
		n.GID = parent.GID
		if n.IsDir() {
			n.Mode |= syscall.S_ISGID
		}
	}
	if spec.Masked && n.Type() != syscall.S_IFLNK {
		err = u.inherit(parent, &n, spec.Umask)
	}
	return n, err
}

// directory returns a directory that can take names.
func (u update) directory(number uint64) (Node, error) {
	dir, err := node(u.Rows, number)
	switch {
	case err != nil:
		return dir, err
	case !dir.IsDir():
		return dir, syscall.ENOTDIR
	case dir.Links == 0:
		return dir, syscall.ENOENT
	}
	return dir, nil
}

// vacancy returns a directory in which the name is free.
func (u update) vacancy(number uint64, name string) (Node, error) {
	dir, err := u.directory(number)
	if err != nil {
		return dir, err
	}
	if !ValidName(name) {
		return dir, invalidName(name)
	}

	switch _, err := child(u.Rows, number, name); {
	case err == nil:
		return dir, syscall.EEXIST
	case errors.Is(err, syscall.ENOENT):
		return dir, nil
	default:
		return dir, err
	}
}

// ValidName reports whether a directory can hold the name.
func ValidName(name string) bool {
	return name != "" && name != "." && name != ".." && len(name) <= MaxName && !strings.ContainsAny(name, "/\x00")
}

func invalidName(name string) error {
	if len(name) > MaxName {
		return syscall.ENAMETOOLONG
	}
	return syscall.EINVAL
}

// attach adds a name. The caller stores dir.
func (u update) attach(dir *Node, name string, n Node) {
	u.Set(catalog.Key(catalog.EntryPrefix, dir.Number)+name, catalog.Entry{Inode: n.Number, Type: n.Type()}.Encode())

	dir.Size++
	dir.Modified, dir.Changed = u.now, u.now
	if n.IsDir() {
		dir.Links++
	}
}

// detach removes a name. The caller stores dir.
func (u update) detach(dir *Node, name string, n Node) {
	u.Remove(catalog.Key(catalog.EntryPrefix, dir.Number) + name)

	dir.Size--
	dir.Modified, dir.Changed = u.now, u.now
	if n.IsDir() {
		dir.Links--
	}
}

// ReserveInodes keeps the numbers up to last from being given out.
func (t *Tree) ReserveInodes(last uint64) error {
	return t.update(func(u update) error {
		given, err := u.Number(catalog.LastInodeKey)
		if given < last {
			u.Set(catalog.LastInodeKey, catalog.EncodeNumber(last))
		}
		return err
	})
}
