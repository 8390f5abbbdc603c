package cache

import (
	"context"
	"fmt"
	"syscall"
	"time"
)

// stallGrace is how long a writer waits on a full spool while uploads fail.
const stallGrace = 3 * time.Second

// SetStalled records why uploads fail, or with nil that they work.
func (s *Spool) SetStalled(cause error) {
	s.mu.Lock()
	defer s.mu.Unlock()

	if s.stalled != nil || cause != nil {
		s.stalled = cause
		s.announce()
	}
}

// Stalled returns why uploads fail, or nil.
func (s *Spool) Stalled() error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.stalled
}

// SegmentSize returns the size at which a segment is closed.
func (s *Spool) SegmentSize() int64 { return s.segmentSize }

// WaitForRoom slows a writer of size bytes down to the pace of the uploads. It
// fails with ENOSPC when they cannot make room. With ahead above 0 it also waits
// while more than that is pending and uploads work.
func (s *Spool) WaitForRoom(ctx context.Context, size, ahead int64) error {
	var giveUp <-chan time.Time

	for {
		s.mu.RLock()
		pending, closed, stalled, refusal, changed := s.pendingLocked(), s.pending, s.stalled, s.refusal, s.changed
		forIndex := s.overlay.size
		s.mu.RUnlock()

		fits := (pending == 0 || pending+size <= s.limit) && s.index.space.has(size+forIndex, contentMargin)
		switch {
		case refusal != nil:
			return refusal
		case fits && (ahead == 0 || closed <= ahead || stalled != nil):
			return nil
		case pending == 0:
			return s.index.space.full()
		case closed == 0:
			if _, err := s.Cut(); err != nil {
				return err
			}
			continue
		case stalled == nil:
			giveUp = nil
		case giveUp == nil:
			giveUp = time.After(stallGrace)
		}

		select {
		case <-changed:
		case <-giveUp:
			return fmt.Errorf("%w: the spool is full and uploads fail: %s", syscall.ENOSPC, stalled.Error())
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
