package tree

import (
	"errors"
	"syscall"
)

// RenameMode says what becomes of a file that has the new name.
type RenameMode int

// The modes of Rename.
const (
	RenameReplace RenameMode = iota
	RenameNoReplace
	RenameExchange
)

// Name is a name in a directory.
type Name struct {
	Dir  uint64
	Name string
}

// Rename moves a name atomically.
func (t *Tree) Rename(from, to Name, mode RenameMode) error {
	return t.update(func(u update) error {
		source, err := child(u.Rows, from.Dir, from.Name)
		if err != nil {
			return err
		}
		target, err := child(u.Rows, to.Dir, to.Name)
		exists := err == nil

		switch {
		case !exists && (mode == RenameExchange || !errors.Is(err, syscall.ENOENT)):
			return err
		case exists && mode == RenameNoReplace:
			return syscall.EEXIST
		case exists && target.Number == source.Number:
			return nil
		}

		if err = u.takeName(from, source, to.Dir); err != nil {
			return err
		}

		if mode == RenameExchange {
			err = errors.Join(u.takeName(to, target, from.Dir), u.giveName(from, target.Number))
		} else if exists {
			_, err = t.unlink(u, to.Dir, to.Name, source.IsDir())
		}
		if err != nil {
			return err
		}
		return u.giveName(to, source.Number)
	})
}

// takeName detaches an inode that is about to move into another directory.
func (u update) takeName(name Name, n Node, into uint64) error {
	for ancestor := into; n.IsDir() && ancestor != Root; {
		if ancestor == n.Number {
			return syscall.EINVAL
		}
		dir, err := u.directory(ancestor)
		if err != nil {
			return err
		}
		ancestor = dir.Parent
	}

	dir, err := u.directory(name.Dir)
	if err != nil {
		return err
	}
	u.detach(&dir, name.Name, n)
	u.put(dir)
	return nil
}

func (u update) giveName(name Name, number uint64) error {
	dir, err := u.vacancy(name.Dir, name.Name)
	if err != nil {
		return err
	}
	n, err := node(u.Rows, number)
	if err != nil {
		return err
	}

	n.Changed = u.now
	if n.IsDir() {
		n.Parent = name.Dir
	}
	u.put(n)
	u.attach(&dir, name.Name, n)
	u.put(dir)
	return nil
}
