package cache

import (
	"context"
	"fmt"
	"syscall"
	"time"
)

// stallGrace is how long uploads must have kept failing before a writer that
// needs room gets ENOSPC. A hiccup then only slows a large copy down.
const stallGrace = 12 * time.Second

// stall is a run of failed uploads.
type stall struct {
	cause       error
	first, last time.Time
}

// SetStalled records why uploads have just failed, or with nil that they work.
func (s *Spool) SetStalled(cause error, now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()

	switch {
	case cause == nil && s.stall.cause == nil:
		return
	case cause == nil || s.stall.cause == nil:
		s.stall.first = now
	}
	s.stall.cause, s.stall.last = cause, now
	s.announce()
}

// Stalled returns why uploads fail, or nil.
func (s *Spool) Stalled() error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.stall.cause
}

// SegmentSize returns the size at which a segment is closed.
func (s *Spool) SegmentSize() int64 { return s.segmentSize }

// WaitForRoom slows a writer of size bytes down to the pace of the uploads. It
// fails with ENOSPC when they cannot make room. With ahead above 0 it also waits
// while more than that is pending and uploads work.
func (s *Spool) WaitForRoom(ctx context.Context, size, ahead int64) error {
	for {
		s.mu.RLock()
		pending, closed, stalled, refusal, changed := s.pendingLocked(), s.pending, s.stall, s.refusal, s.changed
		forIndex := s.overlay.size
		s.mu.RUnlock()

		fits := (pending == 0 || pending+size <= s.limit) && s.index.space.has(size+forIndex, contentMargin)
		switch {
		case refusal != nil:
			return refusal
		case fits && (ahead == 0 || closed <= ahead || stalled.cause != nil):
			return nil
		case pending == 0:
			return s.index.space.full()
		case closed == 0:
			if _, err := s.Cut(); err != nil {
				return err
			}
			continue
		case stalled.last.Sub(stalled.first) >= stallGrace:
			return fmt.Errorf("%w: the spool is full and uploads fail: %s", syscall.ENOSPC, stalled.cause.Error())
		}

		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
