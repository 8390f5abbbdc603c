package cache

import (
	"math"
	"strings"

	"github.com/google/btree"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

// rowOverhead is what a pending row takes in memory beyond its key and value.
const rowOverhead = 160

type pendingRow struct {
	catalog.Change
	batch uint64
}

// overlay holds the changes that the index does not have yet. Most uses are by
// key, which the map serves far faster than the tree that keeps the order.
type overlay struct {
	rows  map[string]pendingRow
	order *btree.BTreeG[string]
	size  int64 // in memory
}

func newOverlay() *overlay {
	const degree = 32
	return &overlay{rows: make(map[string]pendingRow), order: btree.NewOrderedG[string](degree)}
}

func (o *overlay) set(row pendingRow) (old pendingRow, replaced bool) {
	if old, replaced = o.rows[row.Key]; replaced {
		row.Key = old.Key // the tree holds that copy
		o.size -= int64(old.Size() + rowOverhead)
	} else {
		o.order.ReplaceOrInsert(row.Key)
	}

	o.rows[row.Key] = row
	o.size += int64(row.Size() + rowOverhead)
	return old, replaced
}

func (o *overlay) unset(key string) {
	if old, found := o.rows[key]; found {
		delete(o.rows, key)
		o.order.Delete(key)
		o.size -= int64(old.Size() + rowOverhead)
	}
}

// forget drops a batch's changes, except where a later batch has the row.
func (o *overlay) forget(batch catalog.Batch) {
	for _, change := range batch.Changes {
		if o.rows[change.Key].batch <= batch.Number {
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
	row, found := r.overlay.rows[key]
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
		r.overlay.order.AscendGreaterOrEqual(max(prefix, after), func(key string) bool {
			if !strings.HasPrefix(key, prefix) {
				return false
			}
			if key > after {
				err = yield(r.overlay.rows[key].Change)
			}
			return err == nil
		})
		return err
	}
	return r.base.merge(prefix, after, math.MaxUint64, pending, visit)
}
