package local

import (
	"errors"
	"maps"
	"math"
	"strings"

	"github.com/tidwall/btree"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

// rowOverhead is what a pending row takes in memory beyond its key and value.
const rowOverhead = 160

type pendingRow struct {
	catalog.Change
	batch uint64
}

// overlay holds pending changes in memory. Most uses are by key, which the map
// serves far faster than the tree that keeps the order.
type overlay struct {
	rows  map[string]pendingRow
	order btree.Set[string]
	size  int64 // in memory
}

func newOverlay() *overlay { return &overlay{rows: make(map[string]pendingRow)} }

func (o *overlay) clone() *overlay {
	return &overlay{rows: maps.Clone(o.rows), order: *o.order.Copy(), size: o.size}
}

func (o *overlay) set(row pendingRow) (old pendingRow, replaced bool) {
	if old, replaced = o.rows[row.Key]; replaced {
		row.Key = old.Key // the tree holds that copy
		o.size -= int64(old.Size() + rowOverhead)
	} else {
		o.order.Insert(row.Key)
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

// forgetThrough drops the rows whose last change is in the batches up to a number.
func (o *overlay) forgetThrough(batch uint64) {
	for key, row := range o.rows {
		if row.batch <= batch {
			o.unset(key)
		}
	}
}

// liveRows is the index with the pending changes on top: those in memory, and
// below them those that were spilled.
type liveRows struct {
	overlay *overlay
	base    *Snapshot
	// Spilled rows count if their batch is after committed. Without spilled there are none.
	committed uint64
	spilled   bool
}

func (r liveRows) get(key string) ([]byte, error) {
	row, found := r.overlay.rows[key]
	if !found && r.spilled {
		stored, err := r.base.index.get(r.base.view(), spillTable+key)
		if err != nil && !errors.Is(err, ErrNoRow) {
			return nil, err
		}

		batch, value := unstamp(stored)
		row.Change, found = unspill(key, value), batch > r.committed
	}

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
	pending := func(yield func(catalog.Change) error) error { return r.eachPending(prefix, after, yield) }
	return r.base.merge(prefix, after, math.MaxUint64, pending, visit)
}

// eachPending visits the latest pending change of each row, in key order.
func (r liveRows) eachPending(prefix, after string, yield func(catalog.Change) error) (err error) {
	spilledBefore := func(string) error { return nil }
	if r.spilled {
		spill := r.base.cursor(spillTable, prefix, after)
		defer spill.close()

		// The row of the limit itself is passed over. An empty limit is the end.
		spilledBefore = func(limit string) error {
			for ; spill.valid && (limit == "" || spill.Key <= limit); spill.advance() {
				if spill.Key == limit || spill.Since <= r.committed {
					continue
				}
				if err := yield(unspill(spill.Key, spill.Value)); err != nil {
					return err
				}
			}
			return spill.err
		}
	}

	r.overlay.order.Ascend(max(prefix, after), func(key string) bool {
		if !strings.HasPrefix(key, prefix) {
			return false
		}
		if key > after {
			if err = spilledBefore(key); err == nil {
				err = yield(r.overlay.rows[key].Change)
			}
		}
		return err == nil
	})
	if err != nil {
		return err
	}
	return spilledBefore("")
}
