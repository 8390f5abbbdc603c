package tree

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strings"
	"syscall"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

// entriesPerRead bounds the names that are in memory for one directory.
const entriesPerRead = 1024

// Split returns the names of a path, which starts at the root with or without a
// slash. ".." never leaves the root.
func Split(name string) []string {
	return strings.FieldsFunc(path.Clean("/"+name), func(r rune) bool { return r == '/' })
}

// Resolve returns the inode at a path. It follows no symbolic link.
func (t *Tree) Resolve(name string) (Node, error) {
	n, err := t.Stat(Root)

	for _, part := range Split(name) {
		if err != nil {
			break
		}
		if !n.IsDir() {
			return Node{}, syscall.ENOTDIR
		}
		n, err = t.Lookup(n.Number, part)
	}
	return n, err
}

// EachEntry visits a directory's names in order, holding no lock meanwhile.
func (t *Tree) EachEntry(dir uint64, visit func(catalog.Entry) error) error {
	for after := ""; ; {
		entries, err := t.ReadDir(dir, after, entriesPerRead)
		if err != nil {
			return err
		}

		for _, entry := range entries {
			if err := visit(entry); err != nil {
				return err
			}
			after = entry.Name
		}
		if len(entries) < entriesPerRead {
			return nil
		}
	}
}

// Walk visits what is in a directory, and with deep all below it, each directory before its content.
func (t *Tree) Walk(ctx context.Context, dir uint64, at *Trail, deep bool, visit func(*Trail, Node) error) error {
	return t.EachEntry(dir, func(entry catalog.Entry) error {
		n, err := t.Stat(entry.Inode)
		if IsGone(err) {
			return nil
		} else if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}

		if err := visit(at.To(entry.Name), n); err != nil || !deep || !n.IsDir() {
			return err
		}
		return t.Walk(ctx, n.Number, at.To(entry.Name), deep, visit)
	})
}

// Find is Resolve for a path that a user gave, with a hint in its error.
func (t *Tree) Find(name string) (Node, error) {
	n, err := t.Resolve(name)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
		err = fmt.Errorf("%q in the archive: %w; paths start at its root, and `fmsrfs ls` shows them", name, err)
	}
	return n, err
}

// IsGone reports that a file was removed between two steps of a walk.
func IsGone(err error) bool { return errors.Is(err, syscall.ESTALE) }
