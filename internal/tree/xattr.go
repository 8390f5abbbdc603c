package tree

import (
	"bytes"
	"cmp"
	"errors"
	"strings"
	"syscall"

	"github.com/fmsrfs/fmsrfs/internal/base/acl"
	"github.com/fmsrfs/fmsrfs/internal/base/localfs"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
)

// The limits of extended attributes.
const (
	MaxXattrValue = 64 << 10
	MaxXattrs     = 256 << 10 // of one inode, with xattrOverhead for each

	xattrOverhead = 32
)

// ErrNoXattr reports an extended attribute that an inode does not have.
var ErrNoXattr = errors.New("no such attribute")

// XattrMode says whether SetXattr may create or replace.
type XattrMode int

// The modes of SetXattr.
const (
	XattrAny XattrMode = iota
	XattrCreate
	XattrReplace
)

func xattrKey(number uint64, name string) string {
	return catalog.Key(catalog.XattrPrefix, number) + name
}

// XattrSize is what an attribute adds to its inode's total.
func XattrSize(name string, value []byte) int64 { return int64(len(name) + len(value) + xattrOverhead) }

func xattr(rows local.Rows, n Node, name string) ([]byte, error) {
	if n.Xattrs == 0 {
		return nil, ErrNoXattr
	}

	value, err := rows.Get(xattrKey(n.Number, name))
	if errors.Is(err, local.ErrNoRow) {
		return nil, ErrNoXattr
	}
	if name == acl.Access {
		value = acl.WithMode(value, n.Mode) // so chmod, by any release, need not rewrite it
	}
	return value, err
}

func xattrNames(rows local.Rows, n Node) (names []string, err error) {
	if n.Xattrs == 0 {
		return nil, nil
	}

	err = rows.Scan(xattrKey(n.Number, ""), "", func(key string, _ []byte) error {
		names = append(names, key[catalog.NumberedKeySize:])
		return nil
	})
	return names, err
}

func (t *Tree) viewNode(number uint64, read func(local.Rows, Node) error) error {
	return t.view(func(rows local.Rows) error {
		n, err := node(rows, number)
		if err != nil {
			return err
		}
		return read(rows, n)
	})
}

// Xattr returns the value of an extended attribute.
func (t *Tree) Xattr(number uint64, name string) (value []byte, err error) {
	err = t.viewNode(number, func(rows local.Rows, n Node) (err error) {
		value, err = xattr(rows, n, name)
		return err
	})
	return value, err
}

// Xattrs returns the names of an inode's extended attributes.
func (t *Tree) Xattrs(number uint64) (names []string, err error) {
	err = t.viewNode(number, func(rows local.Rows, n Node) (err error) {
		names, err = xattrNames(rows, n)
		return err
	})
	return names, err
}

// AllXattrs returns an inode's extended attributes, in order of name.
func (t *Tree) AllXattrs(n Node) (xattrs []localfs.Xattr, err error) {
	if n.Xattrs == 0 {
		return nil, nil
	}

	err = t.viewNode(n.Number, func(rows local.Rows, n Node) (err error) {
		xattrs, err = allXattrs(rows, n)
		return err
	})
	return xattrs, err
}

func allXattrs(rows local.Rows, n Node) (xattrs []localfs.Xattr, err error) {
	names, err := xattrNames(rows, n)
	for _, name := range names {
		value, getErr := xattr(rows, n, name)
		xattrs, err = append(xattrs, localfs.Xattr{Name: name, Value: value}), cmp.Or(err, getErr)
	}
	return xattrs, err
}

// SetXattr sets an extended attribute.
func (t *Tree) SetXattr(number uint64, name string, value []byte, mode XattrMode) error {
	switch {
	case name == "" || len(name) > MaxName || strings.Contains(name, "\x00"):
		return syscall.ERANGE
	case len(value) > MaxXattrValue:
		return syscall.E2BIG
	}

	return t.changeXattr(number, name, func(u update, n *Node, exists bool) error {
		switch n.Xattrs += XattrSize(name, value); {
		case exists && mode == XattrCreate:
			return syscall.EEXIST
		case !exists && mode == XattrReplace:
			return ErrNoXattr
		case n.Xattrs > MaxXattrs:
			return syscall.ENOSPC
		}

		u.Set(xattrKey(number, name), bytes.Clone(value))
		return nil
	})
}

// RemoveXattr removes an extended attribute.
func (t *Tree) RemoveXattr(number uint64, name string) error {
	return t.changeXattr(number, name, func(u update, _ *Node, exists bool) error {
		if !exists {
			return ErrNoXattr
		}
		u.Remove(xattrKey(number, name))
		return nil
	})
}

// changeXattr calls change with the old value already taken off the inode's total.
func (t *Tree) changeXattr(number uint64, name string, change func(u update, n *Node, exists bool) error) error {
	return t.update(func(u update) error {
		n, err := node(u.Rows, number)
		if err != nil {
			return err
		}

		old, err := xattr(u.Rows, n, name)
		if err == nil {
			n.Xattrs -= XattrSize(name, old)
		} else if !errors.Is(err, ErrNoXattr) {
			return err
		}

		if err := change(u, &n, err == nil); err != nil {
			return err
		}
		n.Changed = u.now
		u.put(n)
		return nil
	})
}
