package gc

import (
	"context"
	"errors"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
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
	if f := c.replaced; f.stored > 0 {
		c.Logger.Warnf("the servers keep an old file until they have its replacement, such as %q of %s; "+
			"to free it sooner, rename the new one, and run gc again", f.names[0][catalog.NumberedKeySize:], units.FormatSize(f.stored))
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

// squash returns the removed files that can be committed ahead of the spool. After a squash
// the spool holds one state only. Without one, an earlier state may still need a file.
func (c *collection) squash(ctx context.Context) (removed []removedFile, err error) {
	if removed, err = c.removedFiles(); err != nil {
		return nil, err
	}

	gain, err := c.Spool.SquashGain()
	if err == nil && gain == 0 && len(removed) == 0 {
		return nil, nil
	}

	if err == nil {
		err = c.Squash(ctx, c.Blobs.IsIntact, func(uint64) (_ commit.Remedy, err error) {
			removed, err = c.removedFiles()
			return commit.Remedy{}, err
		})
	}
	if err == nil || ctx.Err() != nil || c.Spool.Refusal() != nil {
		return removed, errors.Join(err, c.Ledger.Reconcile())
	}

	c.Logger.WithError(err).Warn("what was deleted among the pending changes still takes room")
	return c.untouched(removed)
}

// untouched leaves out the files that some pending batch gives a name, content or attributes.
func (c *collection) untouched(files []removedFile) ([]removedFile, error) {
	needed := make(map[uint64]bool)
	for _, f := range files {
		needed[f.number] = false
	}

	err := c.Spool.EachPending(func(change catalog.Change) error {
		if change.Removed || !catalog.HasHistory(change.Key) {
			return nil
		}

		number := catalog.KeyNumber(change.Key)
		switch change.Key[:1] {
		case catalog.EntryPrefix:
			entry, _ := catalog.DecodeEntry(change.Key, change.Value) // the journal's checksum has passed
			number = entry.Inode
		case catalog.InodePrefix:
			if inode, err := catalog.DecodeInode(change.Value); err == nil && inode.Links == 0 {
				return nil // a step of its removal
			}
		}

		if _, removed := needed[number]; removed {
			needed[number] = true
		}
		return nil
	})
	return slices.DeleteFunc(files, func(f removedFile) bool { return needed[f.number] }), err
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
