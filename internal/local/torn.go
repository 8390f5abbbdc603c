package local

import (
	"errors"
	"fmt"
	"strings"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// closeTorn ends the batch that an earlier process left open, under a new segment ID. This home
// may be a copy, and the original may have added to that segment: one ID must never name two contents.
func (r *replay) closeTorn() error {
	const temporary = "journal.new"

	b, id := r.torn, segment.NewID()
	old, err := readJournal(r.disk, b.Number)
	if err != nil {
		return err
	}
	journal, changes := renamed(old[:min(int64(len(old)), b.JournalSize)], b.Segment, id)
	if int64(len(journal)) != b.JournalSize {
		return fmt.Errorf("%w: %s changed while it was read; check the local disk", ErrJournalDamaged, b.journalName())
	}
	journal = append(journal, record{kind: recordEnd}.encode()...)
	r.pending += endSize

	if err := volume.WriteFile(r.disk, temporary, journal); err != nil {
		return errors.Join(fmt.Errorf("closing an interrupted batch: %w", err), r.disk.Remove(temporary))
	}
	if err := r.disk.Rename(temporary, b.journalName()); err != nil {
		return err
	}

	for _, change := range changes {
		r.overlay.set(pendingRow{Change: change, batch: b.Number})
	}
	delete(r.bySegment, b.Segment)
	b.Segment, b.JournalSize, r.bySegment[id] = id, int64(len(journal)), b.Number

	// Otherwise another power cut could bring the cut-off records back.
	return r.disk.Sync()
}

// renamed returns a journal with another ID for its segment, and its changes in order.
// Each record keeps its length, so the marks stay true.
func renamed(journal []byte, from, to segment.ID) (result []byte, changes []catalog.Change) {
	eachRecord(journal, func(_ int64, rec record) bool {
		for i, change := range rec.changes {
			if at, err := catalog.DecodeLocation(change.Value); err == nil && strings.HasPrefix(change.Key, catalog.BlobPrefix) && at.Segment == from {
				at.Segment = to
				rec.changes[i].Value = at.Encode()
			}
		}

		rec.segment = to
		result, changes = append(result, rec.encode()...), append(changes, rec.changes...)
		return true
	})
	return result, changes
}
