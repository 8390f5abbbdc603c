package local

import (
	"fmt"
	"syscall"

	"github.com/fmsrfs/fmsrfs/internal/local/volume"
)

// Room is how full the spool is.
type Room struct {
	// Pending is the bytes in all batches, and Closed in those that can be uploaded.
	Pending, Closed int64
	// Crowded means that pending rows will soon have to leave memory.
	Crowded bool
	// Lack is nil if the content that was asked about fits.
	Lack error
	// Changed is closed when a batch closes or leaves.
	Changed <-chan struct{}
}

var errSpoolFull = fmt.Errorf("%w: the spool is full", syscall.ENOSPC)

// Room says whether size more bytes of content fit.
func (s *Spool) Room(size int64) Room {
	s.mu.RLock()
	room := Room{Pending: s.pendingLocked(), Closed: s.pending, Crowded: s.overlay.size > s.maxOverlay/2, Changed: s.changed}
	forIndex := s.overlay.size
	s.mu.RUnlock()

	if room.Pending > 0 && room.Pending+size > s.limit {
		room.Lack = errSpoolFull
	} else if !s.index.space.Has(size+forIndex, volume.ContentMargin) {
		room.Lack = s.index.space.Full()
	}
	return room
}

// SegmentSize returns the size at which a segment is closed.
func (s *Spool) SegmentSize() int64 { return s.segmentSize.Load() }

// SetSegmentSize changes that size, as far as the spool's limit allows.
func (s *Spool) SetSegmentSize(size int64) {
	const batchesInSpool = 4 // so that writing and uploading overlap
	s.segmentSize.Store(min(size, s.limit/batchesInSpool))
}
