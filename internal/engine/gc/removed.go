package gc

import (
	"cmp"
	"errors"
	"slices"
	"syscall"

	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// removedFile is a committed file that the pending changes remove, with all its names.
type removedFile struct {
	number uint64
	stored int64
	names  []string // keys
}

// removedFiles returns those that are worth taking off the servers early, the largest first.
// A file whose path or content is in use again stays, since the servers should keep one
// version of it until they have the next.
func (c *collection) removedFiles() (files []removedFile, err error) {
	if c.keep != 0 {
		return nil, nil
	}

	snapshot := c.Index.Snapshot()
	defer snapshot.Close()

	r := reuse{committed: snapshot.Rows(), blobs: make(map[blob.ID]bool), dirs: map[uint64]uint64{tree.Root: tree.Root}}
	names := make(map[uint64][]string)

	err = errors.Join(
		c.Spool.LastChanges(catalog.EntryPrefix, func(change catalog.Change) {
			entry, err := r.committed.Entry(catalog.KeyNumber(change.Key), change.Key[catalog.NumberedKeySize:])
			now, _ := catalog.DecodeEntry(change.Key, change.Value) // a removal has none
			if now.Inode != entry.Inode && err == nil && entry.Type == syscall.S_IFREG {
				names[entry.Inode] = append(names[entry.Inode], change.Key)
			}
		}),
		c.Spool.LastChanges(catalog.ExtentPrefix, func(change catalog.Change) {
			if extent, err := catalog.DecodeExtent(change.Key, change.Value); err == nil && !change.Removed {
				r.blobs[extent.Blob] = true
			}
		}))
	if err != nil {
		return nil, err
	}

	err = c.Spool.View(func(live local.Rows) error {
		r.live = live

		for number, keys := range names {
			inode, err := r.committed.Inode(number)
			if err != nil {
				return err
			}

			_, err = live.Inode(number)
			gone := errors.Is(err, local.ErrNoRow) && int(inode.Links) == len(keys)
			if !gone || 2*r.sharedBytes(number) >= inode.Stored {
				continue
			}

			if f := (removedFile{number, inode.Stored, keys}); !slices.ContainsFunc(keys, r.hasPath) {
				files = append(files, f)
			} else if f.stored > c.replaced.stored {
				c.replaced = f
			}
		}
		return nil
	})

	slices.SortFunc(files, func(a, b removedFile) int { return cmp.Compare(b.stored, a.stored) })
	return files, err
}

// reuse finds what the pending changes use again.
type reuse struct {
	committed, live local.Rows
	blobs           map[blob.ID]bool
	// dirs has, for a committed directory, what is at its path now; 0 for nothing.
	dirs map[uint64]uint64
}

func (r reuse) hasPath(key string) bool {
	_, err := r.live.Entry(r.dirNow(catalog.KeyNumber(key)), key[catalog.NumberedKeySize:])
	return !errors.Is(err, local.ErrNoRow)
}

func (r reuse) dirNow(number uint64) uint64 {
	if now, known := r.dirs[number]; known {
		return now
	}

	r.dirs[number] = 0
	dir, _ := r.committed.Inode(number) // a row that cannot be read fails the scan that follows
	parent := r.dirNow(dir.Parent)

	_ = r.committed.Entries(dir.Parent, "", func(entry catalog.Entry) error {
		if entry.Type == syscall.S_IFDIR {
			now, _ := r.live.Entry(parent, entry.Name)
			r.dirs[entry.Inode] = now.Inode
		}
		return nil
	})
	return r.dirs[number]
}

func (r reuse) sharedBytes(file uint64) (shared int64) {
	_ = r.committed.Extents(file, 0, func(e catalog.Extent) error { // as in dirNow
		if r.blobs[e.Blob] {
			shared += e.End - e.Start
		}
		return nil
	})
	return shared
}
