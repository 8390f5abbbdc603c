package local

import (
	"cmp"
	"errors"

	"github.com/dgraph-io/badger/v4"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

// Two tables lead from a span of batches to the directories in which something changed, so
// that comparing two points needs no walk of the tree. Both follow from the catalog's rows.
const (
	replacedTable = "u" // batch, inode: the batch replaced or removed that inode's row
	holderTable   = "r" // range of inodes, directory: it has had a name for one of them

	// tracedKey has the last batch that the tables cover. The first release applies batches without them.
	tracedKey = "m-traced"

	// Neighbouring inodes mostly share a directory, so this spares a row for each file.
	inodesPerRange = 256
)

func replacedKey(inodeKey string, batch uint64) string {
	return catalog.Key(replacedTable, batch) + inodeKey[1:]
}

// tracer adds to the tables as part of one write.
type tracer struct {
	w    *badger.WriteBatch
	last [2]uint64 // the holder that it has just added
}

func (t *tracer) add(v catalog.Version) error {
	if len(v.Key) < catalog.NumberedKeySize {
		return nil
	}

	switch v.Key[:1] {
	case catalog.InodePrefix:
		if v.Until != 0 {
			return t.w.Set([]byte(replacedKey(v.Key, v.Until)), nil)
		}
	case catalog.EntryPrefix:
		entry, err := catalog.DecodeEntry(v.Key, v.Value)
		if holder := [2]uint64{entry.Inode / inodesPerRange, catalog.KeyNumber(v.Key)}; err == nil && holder != t.last {
			t.last = holder
			return t.w.Set([]byte(catalog.Key(catalog.Key(holderTable, holder[0]), holder[1])), nil)
		}
	}
	return nil
}

// Trace completes the tables, if batches were applied without them.
func (x *Index) Trace() error {
	x.applying.Lock()
	defer x.applying.Unlock()

	if !x.untraced {
		return nil
	}

	snapshot := x.Snapshot()
	defer snapshot.Close()

	err := x.write(0, func(w *badger.WriteBatch) error {
		t := tracer{w: w}
		err := errors.Join(snapshot.Dump(catalog.InodePrefix, t.add), snapshot.Dump(catalog.EntryPrefix, t.add))
		if err != nil {
			return err
		}
		return w.Set([]byte(tracedKey), catalog.EncodeNumber(x.lastBatch()))
	})
	x.untraced = err != nil
	return err
}

// noteApplied ends the write of a batch. It needs x.applying.
func (x *Index) noteApplied(w *badger.WriteBatch, batch uint64) error {
	if !x.untraced {
		if err := w.Set([]byte(tracedKey), catalog.EncodeNumber(batch)); err != nil {
			return err
		}
	}
	return w.Set([]byte(appliedKey), catalog.EncodeNumber(batch))
}

// Replaced visits the inodes whose rows the batches after one, and up to another, replaced or
// removed. Present includes the pending batches. An inode can come more than once.
func (f *Frozen) Replaced(after, through uint64, visit func(inode uint64)) error {
	return f.view(func(base *Snapshot) error {
		err := base.scan(replacedTable, "", catalog.Key("", after+1), func(v catalog.Version) error {
			if catalog.KeyNumber(replacedTable+v.Key) > through {
				return ErrStop
			}
			visit(catalog.KeyNumber(v.Key[catalog.NumberedKeySize-2:]))
			return nil
		})
		if errors.Is(err, ErrStop) {
			return nil
		} else if err != nil || through != Present {
			return err
		}

		return f.live(base).eachPending(catalog.InodePrefix, "", func(change catalog.Change) error {
			visit(catalog.KeyNumber(change.Key))
			return nil
		})
	})
}

// Holders returns the directories that have had a committed name for any of the inodes, and some others.
func (f *Frozen) Holders(inodes []uint64) (dirs []uint64, err error) {
	ranges := make(map[uint64]bool)
	for _, inode := range inodes {
		ranges[inode/inodesPerRange] = true
	}

	err = f.view(func(base *Snapshot) (err error) {
		for number := range ranges {
			err = cmp.Or(err, base.scan(holderTable, catalog.Key("", number), "", func(v catalog.Version) error {
				dirs = append(dirs, catalog.KeyNumber(v.Key[catalog.NumberedKeySize-2:]))
				return nil
			}))
		}
		return err
	})
	return dirs, err
}
