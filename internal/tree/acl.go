package tree

import (
	"bytes"
	"errors"
	"syscall"

	"github.com/fmsrfs/fmsrfs/internal/base/acl"
)

// inherit gives a new inode its mode and ACLs, as ext4 does.
func (u update) inherit(parent Node, n *Node, umask uint32) error {
	list, err := xattr(u.Rows, parent, acl.Default)
	if err != nil && !errors.Is(err, ErrNoXattr) {
		return err
	}

	allowed, hasDefault := acl.Mode(list)
	if !hasDefault {
		n.Mode &^= umask & 0o777
		return nil
	}

	n.Mode &^= 0o777 &^ allowed
	if !acl.IsPlain(list) {
		u.addXattr(n, acl.Access, list)
	}
	if n.IsDir() {
		u.addXattr(n, acl.Default, list)
	}
	return nil
}

func (u update) addXattr(n *Node, name string, value []byte) {
	u.Set(xattrKey(n.Number, name), bytes.Clone(value))
	n.Xattrs += XattrSize(name, value)
}

// SetACL sets an access ACL together with the mode, and keeps none that the mode can stand for.
// inGroup says whether the caller may leave a file of that group its set-group-ID bit.
func (t *Tree) SetACL(number uint64, list []byte, inGroup func(gid uint32) bool) error {
	mode, ok := acl.Mode(list)
	if !ok {
		return syscall.EINVAL
	}

	return t.changeXattr(number, acl.Access, func(u update, n *Node, exists bool) error {
		if n.Mode = n.Mode&^0o777 | mode; n.Mode&syscall.S_ISGID != 0 && !inGroup(n.GID) {
			n.Mode &^= syscall.S_ISGID
		}

		if !acl.IsPlain(list) {
			u.addXattr(n, acl.Access, list)
		} else if exists {
			u.Remove(xattrKey(number, acl.Access))
		}
		if n.Xattrs > MaxXattrs {
			return syscall.ENOSPC
		}
		return nil
	})
}
