package local

import (
	"cmp"
	"errors"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
)

// Update is one atomic operation on the catalog. It reads its own changes, and
// must not be kept.
type Update struct {
	Rows

	spool   *Spool
	changes []catalog.Change
	undo    []pendingRow // with batch 0 where the overlay had no row
	blob    blob.ID
	sealed  []byte
}

// Update runs change and journals what it did, or undoes it all. Once it returns
// nil, the operation survives the end of the process.
func (s *Spool) Update(change func(*Update) error) error {
	s.writing.Lock()
	defer s.writing.Unlock()

	if err := s.spillIfFull(); err != nil {
		return err
	}
	return s.apply(change)
}

// apply needs s.writing.
func (s *Spool) apply(change func(*Update) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()

	if err := cmp.Or(s.refusal, s.unrecorded); err != nil {
		return err
	}
	s.updates++
	if err := s.closeIfFull(); err != nil {
		return err
	}

	base := s.index.lazySnapshot()
	defer base.Close()

	u := &s.update
	*u = Update{Rows: Rows{s.live(base)}, spool: s, changes: u.changes[:0], undo: u.undo[:0]}

	err := change(u)
	if err == nil && (len(u.changes) > 0 || u.sealed != nil) {
		err = u.journal()
	}
	if err != nil {
		u.rollBack()
	}
	return err
}

// IsPending reports whether a row was set so lately that the index lacks it.
func (u *Update) IsPending(key string) bool {
	row, found := u.spool.overlay.rows[key]
	return found && !row.Removed
}

// Set stores a row, and keeps value. It must not be called during a scan.
func (u *Update) Set(key string, value []byte) { u.Apply(catalog.Change{Key: key, Value: value}) }

// Remove removes a row. It must not be called during a scan.
func (u *Update) Remove(key string) { u.Apply(catalog.Change{Key: key, Removed: true}) }

// AddBlob appends a sealed blob to the open segment, and records that it lies
// there. An update adds one blob at most.
func (u *Update) AddBlob(id blob.ID, sealed []byte) { u.blob, u.sealed = id, sealed }

// Apply is Set or Remove.
func (u *Update) Apply(change catalog.Change) {
	number := u.spool.next
	if u.spool.open != nil {
		number = u.spool.open.Number
	}

	old, replaced := u.spool.overlay.set(pendingRow{Change: change, batch: number})
	if !replaced {
		old.Key = change.Key
	}
	u.changes, u.undo = append(u.changes, change), append(u.undo, old)
}

func (u *Update) rollBack() {
	for _, old := range slices.Backward(u.undo) {
		if old.batch == 0 {
			u.spool.overlay.unset(old.Key)
		} else {
			u.spool.overlay.set(old)
		}
	}
}

func (u *Update) journal() error {
	s := u.spool

	if !s.index.space.Has(s.overlay.size+int64(len(u.sealed)), volume.JournalMargin) {
		return errors.Join(s.index.space.Full(), s.closeBatch())
	}

	if err := s.ensureOpen(); err != nil {
		return err
	}

	b := s.open
	if u.sealed != nil {
		at := catalog.Location{Segment: b.Segment, Offset: int(b.SegmentSize), Length: len(u.sealed)}
		u.Set(catalog.BlobKey(u.blob), at.Encode())
	}

	if err := b.add(u.changes, u.sealed); err != nil {
		return err
	}

	_ = s.closeIfFull() // the operation is safe; the next one meets the error
	return nil
}

func (s *Spool) ensureOpen() error {
	if s.open != nil {
		return nil
	}

	b, err := beginBatch(s.disk, s.next)
	if err != nil {
		return err
	}
	s.open, s.next = b, s.next+1
	s.batches, s.bySegment[b.Segment] = append(s.batches, b.Batch), b.Number
	return nil
}

func (s *Spool) closeIfFull() error {
	if s.open == nil || (s.open.SegmentSize < s.SegmentSize() && s.open.JournalSize < maxJournal) {
		return nil
	}
	return s.closeBatch()
}
