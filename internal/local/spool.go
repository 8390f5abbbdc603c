package local

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/local/volume"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	// maxJournal closes a batch of small files early, so that commits stay bounded
	// and overlap with the writing.
	maxJournal = 1 << 20
	// maxOverlay bounds the pending rows in memory.
	maxOverlay = 32 << 20

	quietTime = 2 * time.Second
	// A batch that never falls quiet is closed at this age.
	maxBatchAge = 30 * time.Second
)

// SpoolOptions are a spool's settings.
type SpoolOptions struct {
	Disk        volume.Disk
	Limit       int64 // bytes that may wait for upload
	SegmentSize int64
}

// Spool is the live catalog: the index, and in front of it the batches that are
// not on the servers yet. Batches leave in order, so every commit is the
// namespace as it really was at some moment. Only a repair's or a gc's commit passes them.
type Spool struct {
	disk        volume.Disk
	index       *Index
	limit       int64
	segmentSize atomic.Int64
	maxOverlay  int64

	// The locks are taken in the order in which they stand here.
	writing   sync.Mutex // one update at a time, or a commit that keeps updates out
	releasing sync.Mutex // one spill or Release at a time
	syncing   sync.Mutex // one Sync at a time; guards synced
	synced    place

	frozenReads sync.WaitGroup

	mu         sync.RWMutex // guards the fields below, and makes each Update atomic
	update     Update       // the one under way; its memory serves the next
	overlay    *overlay
	batches    []*Batch // in order; the last may be open
	bySegment  map[segment.ID]uint64
	open       *openBatch
	committed  uint64        // the last batch that a commit has taken
	spilled    uint64        // the last batch whose rows have left memory
	updates    uint64        // how many there have been
	next       uint64        // the number of the next batch
	pending    int64         // bytes in closed batches
	reloads    int           // how often the index was emptied
	held       []uint64      // the commit of each Frozen
	changed    chan struct{} // closed and replaced when a batch closes or leaves
	unrecorded error         // why a commit that passed the batches is not in the index yet
	refusal    error         // why updates are refused
	unusable   error         // why the index cannot be read
	syncError  error         // a failed fsync may have dropped pages, so it lasts until they are uploaded
}

// View calls read with the live rows.
func (s *Spool) View(read func(Rows) error) error {
	return s.view(func(base *Snapshot) error { return read(Rows{s.live(base)}) })
}

// live needs s.mu.
func (s *Spool) live(base *Snapshot) liveRows {
	return liveRows{overlay: s.overlay, base: base, committed: s.committed, spilled: s.spilled > s.committed}
}

// Updates counts the updates so far, and so tells whether the rows may have changed.
func (s *Spool) Updates() uint64 {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.updates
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

// Release deletes the committed batches. The servers must have taken their commit.
func (s *Spool) Release() error {
	if err := s.dropCommitted(); err != nil {
		return err
	}
	return s.realign()
}

func (s *Spool) dropCommitted() error {
	s.releasing.Lock()
	defer s.releasing.Unlock()

	closed, _ := s.Closed(0, -1)
	for _, b := range closed {
		if b.Number > s.Committed() {
			break
		}
		if err := errors.Join(s.disk.Remove(b.segmentName()), s.disk.Remove(b.journalName())); err != nil {
			return err
		}
		s.dropFirst()
	}

	s.mu.Lock()
	stale := s.spilled != 0 && s.spilled <= s.committed
	if stale {
		s.spilled = 0
	}
	s.mu.Unlock()

	if stale {
		return s.index.dropSpill()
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
		_ = s.disk.Remove(syncedFile) // it names a committed batch, so it says nothing
	}
	s.announce()
}

// Close makes what is pending durable. It stays for the next OpenSpool.
func (s *Spool) Close() error {
	closed := errors.New("the archive is closed")
	s.Refuse(closed)
	s.Unload(closed)
	s.frozenReads.Wait()

	_, cutErr := s.Cut()
	return errors.Join(cutErr, s.Sync())
}
