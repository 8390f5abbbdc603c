package local

import (
	"bytes"
	"encoding/binary"
	"errors"
	"strconv"

	"github.com/dgraph-io/badger/v4"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
)

// untilSize is the length of what follows a row's key in the history table. The
// zero byte keeps a name's versions before those of any longer name.
const untilSize = 1 + 8

func historyKey(key string, until uint64) string { return catalog.Key(historyTable+key+"\x00", until) }

func stamp(since uint64, value []byte) []byte {
	return append(binary.AppendUvarint(make([]byte, 0, len(value)+4), since), value...)
}

func unstamp(stored []byte) (since uint64, value []byte) {
	since, n := binary.Uvarint(stored)
	return since, stored[max(n, 0):]
}

// Apply brings the index up to a commit. After a crash it is simply repeated.
func (x *Index) Apply(c catalog.Commit) error { return x.ApplyPassing(c, 0) }

// ApplyPassing is Apply for the writer, whose spool may number its batches apart.
func (x *Index) ApplyPassing(c catalog.Commit, passed uint64) error {
	x.applying.Lock()
	defer x.applying.Unlock()

	tally := x.tallyAfter(c)
	if err := x.forgetSavedTally(); err != nil {
		return err
	}

	// Readers wait for the new one, and after a failure they count again.
	x.tally.Store(nil)

	closing := []catalog.Change{{Key: catalog.Key(catalog.PointPrefix, c.Number), Value: c.Point.Encode()}}
	for _, batch := range c.Batches {
		if err := x.applyBatch(batch); err != nil {
			return err
		}
		closing = append(closing, batch.Added...)
	}
	applied := max(x.lastBatch(), c.Through)

	err := x.write(sizeOf(closing), func(w *badger.WriteBatch) (err error) {
		for _, change := range closing {
			err = errors.Join(err, w.Set([]byte(currentTable+change.Key), stamp(c.Through, change.Value)))
		}
		return errors.Join(err,
			x.noteApplied(w, applied),
			w.Set([]byte(passedKey), catalog.EncodeNumber(passed)),
			w.Set([]byte(catalog.Key(hashTable, c.Number)), c.Hash[:]),
			setHead(w, c.Head))
	})
	if err != nil {
		return err
	}

	x.mu.Lock()
	defer x.mu.Unlock()
	x.head, x.applied, x.passed = c.Head, applied, passed
	x.tally.Store(tally)
	return nil
}

func setHead(w *badger.WriteBatch, head catalog.Head) error {
	if head.Roster.Extended {
		// The last one stays, since a crash can come between the two writes.
		if err := w.Set([]byte(extendedHeadKey(head.Number)), head.Encode()); err != nil {
			return err
		}
		head.Roster, head.Servers = catalog.Roster{}, nil
	}
	return w.Set([]byte(headKey), head.Encode())
}

// extendedHeadKey stands apart, so that the first release gets as far as refusing the home by its version.
func extendedHeadKey(number uint64) string { return "m-head-" + strconv.FormatUint(number%2, 10) }

func (x *Index) applyBatch(batch catalog.Batch) error {
	if batch.Number <= x.lastBatch() || len(batch.Changes) == 0 {
		return nil
	}

	before := x.Snapshot()
	defer before.Close()

	err := x.write(sizeOf(batch.Changes), func(w *badger.WriteBatch) error {
		traces, size := &tracer{w: w}, 0
		for _, change := range batch.Changes {
			if err := applyChange(before, traces, change, batch.Number); err != nil {
				return err
			}

			// The guard's hold keeps one of Badger's logs. If that outlasted the next one, a kill would bring deleted rows back.
			if size += change.Size(); int64(size) > volume.Megabyte {
				size = 0
				if err := x.guard.settle(); err != nil {
					return err
				}
			}
		}
		return x.noteApplied(w, batch.Number)
	})
	if x.torn = err != nil; x.torn {
		return err
	}

	x.mu.Lock()
	defer x.mu.Unlock()
	x.applied = batch.Number
	return nil
}

func applyChange(before *Snapshot, traces *tracer, change catalog.Change, number uint64) error {
	w, key := traces.w, currentTable+change.Key

	if catalog.HasHistory(change.Key) {
		old, err := before.stamped(change.Key)
		since, _ := unstamp(old)

		switch {
		case errors.Is(err, ErrNoRow):
			if change.Removed {
				return nil
			}
		case err != nil:
			return err
		case since == number:
			return nil // done before a crash
		default:
			if err := errors.Join(traces.add(catalog.Version{Key: change.Key, Until: number}), w.Set([]byte(historyKey(change.Key, number)), old)); err != nil {
				return err
			}
		}
	}

	if change.Removed {
		return w.Delete([]byte(key))
	}
	return errors.Join(traces.add(catalog.Version{Key: change.Key, Value: change.Value}), w.Set([]byte(key), stamp(number, change.Value)))
}

func sizeOf(changes []catalog.Change) (size int) {
	for _, change := range changes {
		size += change.Size()
	}
	return size
}

// Load adds rows of a checkpoint.
func (x *Index) Load(versions []catalog.Version) error {
	x.applying.Lock()
	defer x.applying.Unlock()
	x.tally.Store(nil)

	size := 0
	for _, v := range versions {
		size += len(v.Key) + len(v.Value)
	}

	return x.write(size, func(w *badger.WriteBatch) error {
		traces := tracer{w: w}
		for _, v := range versions {
			key := currentTable + v.Key
			if v.Until != 0 {
				key = historyKey(v.Key, v.Until)
			}
			if err := w.Set([]byte(key), stamp(v.Since, v.Value)); err != nil {
				return err
			}
			if x.untraced {
				continue
			}
			if err := traces.add(v); err != nil {
				return err
			}
		}
		return nil
	})
}

// remover deletes keys some thousands at a time.
type remover struct {
	index *Index
	keys  []string
}

func (r *remover) add(keys ...string) error {
	const keysPerWrite = 10000

	if r.keys = append(r.keys, keys...); len(r.keys) < keysPerWrite {
		return nil
	}
	return r.flush()
}

func (r *remover) flush() error {
	if len(r.keys) == 0 {
		return nil
	}

	defer func() { r.keys = r.keys[:0] }()
	return r.index.remove(r.keys...)
}

// Descends reports whether the head is a given commit, or goes on from it. A commit
// from before the history that is kept counts as one of its own: a gc had compared
// every server with this line of commits by then.
func (x *Index) Descends(from catalog.Head) (bool, error) {
	head := x.Head()
	if from.Number >= head.Number || from.Position().Writer.Compare(head.Position().Writer) > 0 {
		return from.Hash == head.Hash, nil
	}

	if hash, found := x.HashOf(from.Number); found {
		return hash == from.Hash, nil
	}

	// Of the commits before a checkpoint, a recovered home knows only the points.
	snapshot := x.Snapshot()
	defer snapshot.Close()
	point, err := snapshot.Rows().Get(catalog.Key(catalog.PointPrefix, from.Number))
	if errors.Is(err, ErrNoRow) {
		return true, nil
	}
	return bytes.Equal(point, from.Point.Encode()), err
}

func (x *Index) remove(keys ...string) error {
	const typicalKey = 32

	return x.write(len(keys)*typicalKey, func(w *badger.WriteBatch) error {
		for _, key := range keys {
			if err := w.Delete([]byte(key)); err != nil {
				return err
			}
		}
		return nil
	})
}

// reset empties the catalog, and keeps the notes.
func (x *Index) reset() error {
	x.applying.Lock()
	defer x.applying.Unlock()

	// Dropping rewrites tables.
	if err := x.Verify(); err != nil {
		return err
	}

	x.tally.Store(nil)
	if err := x.remove(headKey, appliedKey, tracedKey, tallyKey); err != nil {
		return err
	}

	x.mu.Lock()
	x.head, x.applied = catalog.Head{}, 0
	x.mu.Unlock()

	defer x.readers.retire()
	return x.guard.dropPrefixes([]byte(currentTable), []byte(historyTable), []byte(hashTable), []byte(replacedTable), []byte(holderTable))
}

// HashOf returns the hash of a commit that this index has applied, and still keeps.
func (x *Index) HashOf(number uint64) (hash catalog.Hash, found bool) {
	value, err := x.value(catalog.Key(hashTable, number))
	copy(hash[:], value)
	return hash, err == nil
}
