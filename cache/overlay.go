package cache

import (
	"math"
	"strings"

	"github.com/google/btree"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

// rowOverhead is what a pending row takes in memory beyond its key and value.
const rowOverhead = 96

type pendingRow struct {
	catalog.Change
	batch uint64
}

// overlay holds the changes that the index does not have yet.
type overlay struct {
	rows *btree.BTreeG[pendingRow]
	size int64 // in memory
}

func newOverlay() *overlay {
	const degree = 16
	return &overlay{rows: btree.NewG(degree, func(a, b pendingRow) bool { return a.Key < b.Key })}
}

func keyOnly(key string) pendingRow { return pendingRow{Change: catalog.Change{Key: key}} }

func (o *overlay) set(row pendingRow) (old pendingRow, replaced bool) {
	o.size += int64(row.Size() + rowOverhead)
	if old, replaced = o.rows.ReplaceOrInsert(row); replaced {
		o.size -= int64(old.Size() + rowOverhead)
	}
	return old, replaced
}

func (o *overlay) unset(key string) {
	if old, found := o.rows.Delete(keyOnly(key)); found {
		o.size -= int64(old.Size() + rowOverhead)
	}
}

// forget drops a batch's changes, except where a later batch has the row.
func (o *overlay) forget(batch catalog.Batch) {
	for _, change := range batch.Changes {
		if row, found := o.rows.Get(keyOnly(change.Key)); found && row.batch <= batch.Number {
			o.unset(change.Key)
		}
	}
}

// liveRows is the index with the overlay on top.
type liveRows struct {
	overlay *overlay
	base    *Snapshot
}

func (r liveRows) get(key string) ([]byte, error) {
	row, found := r.overlay.rows.Get(keyOnly(key))
	switch {
	case !found:
		return currentRows{r.base}.get(key)
	case row.Removed:
		return nil, ErrNoRow
	default:
		return row.Value, nil
	}
}

func (r liveRows) each(prefix, after string, visit Visitor) error {
	pending := func(yield func(catalog.Change) error) (err error) {
		r.overlay.rows.AscendGreaterOrEqual(keyOnly(max(prefix, after)), func(row pendingRow) bool {
			if !strings.HasPrefix(row.Key, prefix) {
				return false
			}
			if row.Key > after {
				err = yield(row.Change)
			}
			return err == nil
		})
		return err
	}
	return r.base.merge(prefix, after, math.MaxUint64, pending, visit)
}
