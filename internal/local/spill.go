package local

import (
	"maps"
	"slices"

	"github.com/dgraph-io/badger/v4"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

// While uploads lag, pending rows move from memory to a table of their own in the
// index. The committed rows stay exactly what the servers have, so a checkpoint or a
// gc can go by them at any time. The table can always be made again from the journals.

// A spilled value starts with one of these.
const (
	spilledRemoval = iota
	spilledValue
)

func unspill(key string, value []byte) catalog.Change {
	if len(value) == 0 || value[0] == spilledRemoval {
		return catalog.Change{Key: key, Removed: true}
	}
	return catalog.Change{Key: key, Value: value[1:]}
}

// spillIfFull bounds the overlay. The index must never name bytes that a power cut
// could take, so the batches are synced first. The caller holds s.writing.
func (s *Spool) spillIfFull() error {
	if !s.overlayIsFull() {
		return nil
	}

	s.releasing.Lock()
	defer s.releasing.Unlock()

	last, err := s.Cut()
	if err == nil {
		err = s.Sync()
	}
	if err != nil {
		return err
	}
	return s.spill(last)
}

func (s *Spool) overlayIsFull() bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.overlay.size > s.maxOverlay
}

// spill moves the overlay, which ends with the numbered batch, into the index.
func (s *Spool) spill(last uint64) error {
	s.mu.RLock()
	rows, size := slices.Collect(maps.Values(s.overlay.rows)), s.overlay.size
	s.mu.RUnlock()

	// A crash in the middle leaves rows that the marker does not cover. They are those
	// of synced batches, which the next start puts over them again.
	err := s.index.write(int(size)-len(rows)*rowOverhead, func(w *badger.WriteBatch) error {
		for _, row := range rows {
			value := []byte{spilledRemoval}
			if !row.Removed {
				value = append([]byte{spilledValue}, row.Value...)
			}
			if err := w.Set([]byte(spillTable+row.Key), stamp(row.batch, value)); err != nil {
				return err
			}
		}
		return w.Set([]byte(spilledKey), catalog.EncodeNumber(last))
	})
	if err != nil {
		return err
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	s.spilled = last
	s.overlay.forgetThrough(last)
	return nil
}

// dropSpill empties the table, whose rows no longer count.
func (x *Index) dropSpill() error {
	snapshot := x.Snapshot()
	defer snapshot.Close()

	doomed := remover{index: x}
	err := snapshot.scan(spillTable, "", "", func(v catalog.Version) error {
		if doomed.keys == nil {
			// First, so that no start trusts a table that is half gone.
			doomed.keys = []string{spilledKey}
		}
		return doomed.add(spillTable + v.Key)
	})
	if err != nil {
		return err
	}
	return doomed.flush()
}
