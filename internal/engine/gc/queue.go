package gc

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/local"
)

// collectBehindQueue is for a spool that cannot drain. Pending content that is dead again
// is dropped. If only the present is to be kept, the removals of files that wait in the
// spool are committed ahead of it, so that their space can be freed for the rest.
func (c *collection) collectBehindQueue(ctx context.Context) error {
	resume, err := c.Uploads.Stop(ctx)
	if err != nil {
		return err
	}
	defer resume()

	removed, err := c.squash(ctx)
	if err != nil {
		return err
	}

	for limit := firstCommitRows; ; limit = min(limit*commitGrowth, maxCommitRows) {
		if len(removed) > 0 {
			err = c.Pass(ctx, func(uint64) (remedy commit.Remedy, err error) {
				remedy.Changes, removed, err = c.removals(removed, limit)
				return remedy, err
			})
		}
		if err == nil {
			err = c.pass(ctx, false)
		}
		if err != nil {
			return err
		}
		if len(removed) == 0 {
			return c.finish(ctx)
		}
	}
}

// squash returns the removed files that can be committed ahead of the spool. That takes a
// spool which holds one state only: an earlier one could still name them.
func (c *collection) squash(ctx context.Context) (removed []removedFile, err error) {
	gain, err := c.Spool.SquashGain()
	if err == nil && c.keep == 0 {
		removed, err = c.removedFiles()
	}
	if err == nil && gain == 0 && len(removed) == 0 {
		return nil, nil
	}

	if err == nil {
		err = c.Squash(ctx, c.Blobs.IsIntact, func(uint64) (_ commit.Remedy, err error) {
			if c.keep == 0 {
				removed, err = c.removedFiles()
			}
			return commit.Remedy{}, err
		})
	}

	if err != nil && ctx.Err() == nil && c.Spool.Refusal() == nil {
		c.Logger.WithError(err).Warn("what was deleted among the pending changes still takes room")
		return nil, nil
	}
	return removed, errors.Join(err, c.Ledger.Reconcile())
}

// removedFile is a committed file that the pending changes remove, with all its names.
type removedFile struct {
	number uint64
	stored int64
	names  []string // keys
}

// removedFiles returns the largest first. It leaves out a file whose name is in use again,
// since the servers should keep one version of it until they have the next.
func (c *collection) removedFiles() (files []removedFile, err error) {
	snapshot := c.Index.Snapshot()
	defer snapshot.Close()

	names := make(map[uint64][]string)
	err = c.Spool.PendingRemovals(catalog.EntryPrefix, func(key string) {
		if entry, err := snapshot.Rows().Entry(catalog.KeyNumber(key), key[catalog.NumberedKeySize:]); err == nil && entry.Type == syscall.S_IFREG {
			names[entry.Inode] = append(names[entry.Inode], key)
		}
	})
	if err != nil {
		return nil, err
	}

	err = c.Spool.View(func(live local.Rows) error {
		for number, keys := range names {
			inode, err := snapshot.Rows().Inode(number)
			if err != nil {
				return err
			}
			if _, err := live.Inode(number); errors.Is(err, local.ErrNoRow) && int(inode.Links) == len(keys) && inode.Stored > 0 {
				files = append(files, removedFile{number, inode.Stored, keys})
			}
		}
		return nil
	})

	slices.SortFunc(files, func(a, b removedFile) int { return cmp.Compare(b.stored, a.stored) })
	return files, err
}

// removals returns about limit changes that take the leading files out of the committed tree.
func (c *collection) removals(files []removedFile, limit int) (changes []catalog.Change, rest []removedFile, err error) {
	snapshot := c.Index.Snapshot()
	defer snapshot.Close()

	rows, fewer := snapshot.Rows(), make(map[uint64]int64)
	for ; len(files) > 0 && len(changes) < limit; files = files[1:] {
		f := files[0]
		keys := append([]string{catalog.Key(catalog.InodePrefix, f.number)}, f.names...)

		for _, prefix := range []string{catalog.ExtentPrefix, catalog.XattrPrefix} {
			err := rows.Scan(catalog.Key(prefix, f.number), "", func(key string, _ []byte) error { keys = append(keys, key); return nil })
			if err != nil {
				return nil, nil, err
			}
		}

		for _, key := range keys {
			changes = append(changes, catalog.Change{Key: key, Removed: true})
		}
		for _, name := range f.names {
			fewer[catalog.KeyNumber(name)]++
		}
	}

	for number, count := range fewer {
		dir, err := rows.Inode(number)
		if err != nil {
			return nil, nil, err
		}

		dir.Size -= count
		changes = append(changes, catalog.Change{Key: catalog.Key(catalog.InodePrefix, number), Value: dir.Encode()})
	}
	return changes, files, nil
}
