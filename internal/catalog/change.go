package catalog

import (
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/base/wire"
)

// Change sets or removes one row.
type Change struct {
	Key     string
	Value   []byte
	Removed bool
}

// Size is close to the bytes that the change takes when encoded.
func (c Change) Size() int { return len(c.Key) + len(c.Value) + 4 }

// WriteChanges appends a list of changes.
func WriteChanges(w *wire.Writer, changes []Change) {
	size := 0
	for _, c := range changes {
		size += c.Size()
	}
	*w = slices.Grow(*w, size)

	w.Uint(uint64(len(changes)))
	for _, c := range changes {
		w.String(c.Key)
		w.Bool(c.Removed)
		if !c.Removed {
			w.Bytes(c.Value)
		}
	}
}

// ReadChanges undoes WriteChanges.
func ReadChanges(r *wire.Reader) []Change {
	const typicalUpdate = 8

	var changes []Change
	count := r.Count()
	changes = slices.Grow(changes, min(count, typicalUpdate))

	for range count {
		c := Change{Key: r.Text(), Removed: r.Bool()}
		if !c.Removed {
			c.Value = r.Bytes()
		}
		if c.Key == "" {
			r.Fail()
			return nil
		}
		changes = append(changes, c)
	}
	return changes
}

// Batch is the net effect of consecutive operations, with each key at most
// once. Batches are numbered from 1 without gaps, and a row's versions are
// dated by these numbers.
type Batch struct {
	Number  uint64
	Changes []Change
	// Added holds the record of the batch's own segment. It is apart because it
	// is known only after the upload, when Changes may be in the index already.
	Added []Change
}
