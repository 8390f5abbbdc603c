package cache

import (
	"errors"
	"sync"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	// maxJournal closes a batch of small files early, so that commits stay bounded
	// and overlap with the writing.
	maxJournal = 1 << 20
	// maxOverlay sends batches to the index before they are committed.
	maxOverlay = 32 << 20

	quietTime = 2 * time.Second
	// A batch that never falls quiet is closed at this age.
	maxBatchAge = 30 * time.Second
)

// ErrExpired reports a point in time that gc has dropped.
var ErrExpired = errors.New("gc has dropped that point; `fmsrfs history` lists those that are left")

// SpoolOptions are a spool's settings.
type SpoolOptions struct {
	Disk        Disk
	Limit       int64 // bytes that may wait for upload
	SegmentSize int64
}

// Spool is the live catalog: the index, and in front of it the batches that are
// not on the servers yet. Batches leave in order, so every commit is the
// namespace as it really was at some moment.
type Spool struct {
	disk        Disk
	index       *Index
	limit       int64
	segmentSize int64
	maxOverlay  int64

	syncing  sync.Mutex // one Sync at a time; guards synced
	synced   place
	settling sync.Mutex // one settle or Release at a time

	mu        sync.RWMutex // guards the fields below, and makes each Update atomic
	update    Update       // the one under way; its memory serves the next
	overlay   *overlay
	batches   []*Batch // in order; the last may be open
	bySegment map[segment.ID]uint64
	open      *openBatch
	next      uint64        // the number of the next batch
	pending   int64         // bytes in closed batches
	changed   chan struct{} // closed and replaced when a batch closes or leaves, or stall changes
	stall     stall
	refusal   error // why updates are refused
	unusable  error // why the index cannot be read
	syncError error // a failed fsync may have dropped pages, so it lasts until they are uploaded
}

// View calls read with the live rows.
func (s *Spool) View(read func(Rows) error) error {
	return s.view(func(base *Snapshot) error { return read(Rows{liveRows{s.overlay, base}}) })
}

// ViewAt calls read with the namespace as it was after a committed batch.
func (s *Spool) ViewAt(batch uint64, read func(Rows) error) error {
	return s.view(func(base *Snapshot) error {
		// Rows that gc has pruned would read as holes and missing names.
		horizon, err := Rows{liveRows{s.overlay, base}}.horizon()
		if err != nil {
			return err
		}
		if batch < horizon.Through {
			return ErrExpired
		}
		return read(base.At(batch))
	})
}

func (s *Spool) view(read func(*Snapshot) error) error {
	s.mu.RLock()
	defer s.mu.RUnlock()

	if s.unusable != nil {
		return s.unusable
	}

	base := s.index.lazySnapshot()
	defer base.Close()
	return read(base)
}

// Refuse makes every later update fail with reason.
func (s *Spool) Refuse(reason error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.refusal = reason
}

// Refusal returns why updates are refused, or nil.
func (s *Spool) Refusal() error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.refusal
}

// Cut closes the open batch, so that it is uploaded, and returns the number of
// the last batch.
func (s *Spool) Cut() (uint64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.next - 1, s.closeBatch()
}

// CutIfDue closes the open batch if it has fallen quiet or grown old.
func (s *Spool) CutIfDue(now time.Time) error {
	s.mu.Lock()
	defer s.mu.Unlock()

	if s.open == nil || (now.Sub(s.open.touched) < quietTime && now.Sub(s.open.began) < maxBatchAge) {
		return nil
	}
	return s.closeBatch()
}

func (s *Spool) closeBatch() error {
	b := s.open
	if b == nil {
		return nil
	}
	if err := b.appendTo(b.journal, record{kind: recordEnd}); err != nil {
		return err
	}

	s.open = nil
	s.pending += b.size()
	s.announce()
	return b.closeFiles()
}

func (s *Spool) announce() {
	close(s.changed)
	s.changed = make(chan struct{})
}

// Closed returns the closed batches after the numbered one, and a channel that
// is closed when the answer may have changed.
func (s *Spool) Closed(after uint64, limit int) (closed []Batch, changed <-chan struct{}) {
	s.mu.RLock()
	defer s.mu.RUnlock()

	for _, b := range s.batches {
		if len(closed) == limit || (s.open != nil && b == s.open.Batch) {
			break
		}
		if b.Number > after {
			closed = append(closed, *b)
		}
	}
	return closed, s.changed
}

// Holds reports whether a segment is in the spool.
func (s *Spool) Holds(id segment.ID) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()

	_, held := s.bySegment[id]
	return held
}

// Pending returns the bytes that are not safely on the servers yet.
func (s *Spool) Pending() int64 {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.pendingLocked()
}

func (s *Spool) pendingLocked() int64 {
	if s.open != nil {
		return s.pending + s.open.size()
	}
	return s.pending
}

// Release deletes the batches up to the numbered one, whose commit the servers
// have taken.
func (s *Spool) Release(through uint64) (err error) {
	s.settling.Lock()
	defer s.settling.Unlock()

	closed, _ := s.Closed(0, -1)
	for _, b := range closed {
		if b.Number > through {
			break
		}
		if err := errors.Join(s.disk.Remove(b.segmentName()), s.disk.Remove(b.journalName())); err != nil {
			return err
		}
		s.dropFirst()
	}
	return nil
}

func (s *Spool) dropFirst() {
	s.mu.Lock()
	defer s.mu.Unlock()

	b := s.batches[0]
	s.batches = s.batches[1:]
	s.pending -= b.size()
	delete(s.bySegment, b.Segment)

	if len(s.batches) == 0 {
		s.syncError = nil
	}
	s.announce()
}

// settle bounds the overlay while uploads lag. The index must never name bytes
// that a power cut could take, so the batches are synced first.
func (s *Spool) settle() error {
	s.settling.Lock()
	defer s.settling.Unlock()

	if !s.overlayIsFull() {
		return nil
	}
	if _, err := s.Cut(); err != nil {
		return err
	}

	closed, _ := s.Closed(s.index.lastBatch(), -1)
	if err := s.Sync(); err != nil {
		return err
	}

	for _, b := range closed {
		batch, err := s.Changes(b)
		if err == nil {
			err = s.index.applyEarly(batch)
		}
		if err != nil {
			return err
		}
		s.forget(batch)
	}
	return nil
}

func (s *Spool) overlayIsFull() bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.overlay.size > s.maxOverlay
}

func (s *Spool) forget(batch catalog.Batch) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.overlay.forget(batch)
}

// Close makes what is pending durable. It stays for the next OpenSpool.
func (s *Spool) Close() error {
	closed := errors.New("the archive is closed")
	s.Refuse(closed)
	s.Unload(closed)

	_, cutErr := s.Cut()
	return errors.Join(cutErr, s.Sync())
}
