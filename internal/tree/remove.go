package tree

import (
	"cmp"
	"context"
	"errors"
	"syscall"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
)

// An inode that loses its last name stays, as an orphan, while it is open or the
// kernel knows it. Its rows are then removed in steps of bounded size. The orphan
// row lets the next start finish that.

// Unlink removes a name that is not a directory's.
func (t *Tree) Unlink(dir uint64, name string) error {
	return t.update(func(u update) error {
		_, err := t.unlink(u, dir, name, false)
		return err
	})
}

// Rmdir removes an empty directory.
func (t *Tree) Rmdir(dir uint64, name string) error {
	return t.update(func(u update) error {
		_, err := t.unlink(u, dir, name, true)
		return err
	})
}

func (t *Tree) unlink(u update, dir uint64, name string, isDir bool) (Node, error) {
	parent, err := u.directory(dir)
	if err != nil {
		return Node{}, err
	}

	n, err := child(u.Rows, dir, name)
	switch {
	case err != nil:
		return n, err
	case n.IsDir() && !isDir:
		return n, syscall.EISDIR
	case !n.IsDir() && isDir:
		return n, syscall.ENOTDIR
	case isDir && n.Size > 0 && u.hasEntries(n.Number):
		return n, syscall.ENOTEMPTY
	}

	u.detach(&parent, name, n)
	u.put(parent)

	n.Changed = u.now
	if n.Links--; isDir || n.Links == 0 {
		n.Links = 0
		t.orphan(u, n)
	} else {
		u.put(n)
	}
	return n, nil
}

// orphan stores an inode that has rows left to remove.
func (t *Tree) orphan(u update, n Node) {
	u.put(n)
	u.Set(catalog.Key(catalog.OrphanPrefix, n.Number), nil)
	t.files.addOrphan(n.Number)
}

// Forget says that an inode can no longer be reached except by name. If it has
// none, it is removed now, or when it is last closed.
func (t *Tree) Forget(number uint64) error {
	if !t.files.forget(number) {
		return nil
	}
	return t.reclaim(number)
}

// ForgetAll does so for every orphan, including those of an earlier process.
func (t *Tree) ForgetAll() error {
	if t.Writable() != nil {
		return nil
	}

	for after := ""; ; {
		var key string
		err := t.view(func(rows local.Rows) error {
			return rows.Scan(catalog.OrphanPrefix, after, func(found string, _ []byte) error {
				key = found
				return local.ErrStop
			})
		})
		if err != nil || key == "" {
			return err
		}

		t.files.addOrphan(catalog.KeyNumber(key))
		if err := t.Forget(catalog.KeyNumber(key)); err != nil {
			return err
		}
		after = key
	}
}

// reclaim removes an inode without names, or else the extents beyond its size.
func (t *Tree) reclaim(number uint64) (err error) {
	for done := false; !done && err == nil; {
		err = t.update(func(u update) error {
			n, err := node(u.Rows, number)
			if err != nil {
				return err
			}

			if n.Links == 0 && !t.files.isOpen(number) {
				done, err = u.removeStep(n)
				return err
			}
			if n.Excess {
				err = t.trimStep(u, &n)
			}
			done = !n.Excess
			return err
		})
	}

	if errors.Is(err, syscall.ESTALE) {
		return nil // somebody else was first
	}
	return err
}

func (u update) removeStep(n Node) (done bool, err error) {
	if n.Stored > 0 || n.Excess {
		reached, err := u.punch(&n, 0, MaxFileSize)
		if err != nil {
			return false, err
		}
		if reached < MaxFileSize {
			// Whoever opens it in between must find it empty, not full of holes.
			n.Size, n.Excess = 0, true
			u.put(n)
			return false, nil
		}
	}

	names, err := xattrNames(u.Rows, n)
	for _, name := range names {
		u.Remove(xattrKey(n.Number, name))
	}
	u.Remove(catalog.Key(catalog.InodePrefix, n.Number))
	u.Remove(catalog.Key(catalog.OrphanPrefix, n.Number))
	return true, err
}

// hasEntries has the last word on a directory. Its size can be too high if the home was lost
// just after gc had removed files ahead of the spool.
func (u update) hasEntries(dir uint64) (found bool) {
	err := u.Entries(dir, "", func(catalog.Entry) error {
		found = true
		return local.ErrStop
	})
	return found || err != nil
}

// RemoveAll removes a name and all that is below it, and calls removed for each but the directories.
func (t *Tree) RemoveAll(ctx context.Context, name Name, removed func()) error {
	n, err := t.Lookup(name.Dir, name.Name)
	if err != nil {
		return err
	}

	remove := t.Unlink
	if n.IsDir() {
		remove = t.Rmdir
		err = t.EachEntry(n.Number, func(entry catalog.Entry) error {
			if err := t.RemoveAll(ctx, Name{Dir: n.Number, Name: entry.Name}, removed); !errors.Is(err, syscall.ENOENT) {
				return cmp.Or(err, ctx.Err())
			}
			return nil
		})
	}
	if err == nil {
		err = remove(name.Dir, name.Name)
	}
	if err != nil {
		return err
	}

	if !n.IsDir() {
		removed()
	}
	t.Announce(name.Dir, name.Name, n.Number)
	return t.Forget(n.Number)
}
