// Package servers knows which servers can be used right now. It keeps writes
// away from a place that is not the server it should be, such as the empty mount
// point of an unplugged disk, and spares callers the wait for one that is down.
// It knows nothing of what the servers hold beyond their descriptors.
package servers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

// State is a server's condition, in the words that users see.
type State string

// The states of a server.
const (
	OK          State = "ok"
	Damaged     State = "damaged"
	Blank       State = "blank"
	Unreachable State = "unreachable"
)

const (
	probeTimeout = 10 * time.Second
	// A write trusts a probe that is no older than this.
	freshProbe = 250 * time.Millisecond
	// A server that is down is asked again after this.
	probeAgain = 5 * time.Second
	// The pause after failed writes doubles up to this.
	maxWritePause = 5 * time.Minute
)

// Condition is what is known of a server, and why.
type Condition struct {
	State  State
	Reason string

	plain bool // its descriptor names no feature
}

// Usable reports whether the server answers and is the right one.
func (c Condition) Usable() bool { return c.State == OK || c.State == Damaged }

// Server is one server's Store. Its errors name it.
type Server struct {
	pool   *Pool
	number int
	meter  cloudio.Meter

	mu      sync.Mutex // guards the fields below
	link    link
	probed  Condition
	asked   time.Time
	probing chan struct{} // closed when the running probe ends

	// writeError lasts until a write succeeds, since a probe only reads. If the server
	// is full, that write must be as large as refusedSize.
	writeError  error
	refusedSize int
	writePause  time.Duration
	writeAgain  time.Time
}

// Condition returns what the last probe found.
func (s *Server) Condition() Condition {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.probed
}

// WriteFailure returns why writes fail, or nil.
func (s *Server) WriteFailure() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.writeError
}

// ForgetWriteFailure is for a server that turns out to lack nothing, or has got room.
func (s *Server) ForgetWriteFailure() { s.noteWrite(nil, math.MaxInt) }

// Asked reports whether the descriptor has been asked for since it was opened or written.
func (s *Server) Asked() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return !s.asked.IsZero()
}

// Probe returns the condition that the descriptor shows, reading it again unless
// the last try is younger than age.
func (s *Server) Probe(ctx context.Context, age time.Duration) Condition {
	for joined := true; joined; {
		var done <-chan struct{}
		done, joined = s.startProbe(age)

		select {
		case <-done:
		case <-ctx.Done():
			return s.unanswered()
		}

		// A probe that was under way may have read before the caller's moment. One
		// that failed says enough, and a second would double the wait.
		s.mu.Lock()
		joined = joined && age == 0 && s.probed.State != Unreachable
		s.mu.Unlock()
		if joined {
			age = time.Nanosecond
		}
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	return s.probed
}

func (s *Server) unanswered() Condition {
	if known := s.Condition(); !known.Usable() {
		return known
	}
	return Condition{State: Unreachable, Reason: "no answer yet"}
}

func (s *Server) startProbe(age time.Duration) (done <-chan struct{}, joined bool) {
	s.mu.Lock()
	defer s.mu.Unlock()

	if s.probing != nil {
		return s.probing, true
	}

	finished := make(chan struct{})
	if time.Since(s.asked) < age {
		close(finished)
		return finished, false
	}

	s.probing = finished
	go s.probe(s.link, finished)
	return finished, false
}

func (s *Server) probe(asked link, finished chan struct{}) {
	ctx, cancel := context.WithTimeout(s.pool.ctx, probeTimeout)
	defer cancel()

	descriptor, err := catalog.FetchDescriptor(ctx, asked.store)
	if err == nil {
		err = s.pool.identify(descriptor, s.number)
	}

	condition := conditionOf(err)
	if d, _ := catalog.PeekDescriptor(descriptor); err == nil {
		condition.plain = !d.Upgraded
	}

	s.mu.Lock()
	if s.link.url == asked.url && s.pool.ctx.Err() == nil {
		s.probed, s.asked = condition, time.Now()
	}
	s.probing = nil
	s.mu.Unlock()

	close(finished)
	s.pool.changed()
}

func conditionOf(probeErr error) Condition {
	switch {
	case probeErr == nil:
		return Condition{State: OK}
	case errors.Is(probeErr, cloudio.ErrMissing):
		return Condition{State: Blank, Reason: "no archive is there: it was wiped, or its disk is not mounted"}
	case errors.Is(probeErr, cloudio.ErrCorrupt):
		return Condition{State: Damaged, Reason: "its descriptor is damaged"}
	case errors.Is(probeErr, context.DeadlineExceeded):
		return Condition{State: Unreachable, Reason: fmt.Sprintf("no answer in %v", probeTimeout)}
	default:
		return Condition{State: Unreachable, Reason: probeErr.Error()}
	}
}

// readable fails at once for a server that is known to be down.
func (s *Server) readable() (cloudio.Store, error) {
	s.mu.Lock()
	store, known := s.link.store, s.probed
	s.mu.Unlock()

	if known.State == Unreachable {
		s.startProbe(probeAgain)
		return nil, s.refusal(known)
	}
	return store, nil
}

// Writable fails unless a write of a shard would be tried now.
func (s *Server) Writable(ctx context.Context) error {
	if _, err := s.admitted(ctx); err != nil {
		return err
	}
	return s.paused(math.MaxInt)
}

// admitted returns the Store if it is the right place, and the gate lets this home change it.
func (s *Server) admitted(ctx context.Context) (cloudio.Store, error) {
	store, err := s.readable()
	if err != nil {
		return nil, err
	}
	if known := s.Probe(ctx, freshProbe); !known.Usable() {
		return nil, cmp.Or(ctx.Err(), s.refusal(known))
	}
	if err := s.pool.Supported(); err != nil {
		return nil, fmt.Errorf("server %d: %w", s.number, err)
	}

	if s.pool.gate != nil {
		if err := s.pool.gate(ctx, s.number-1); err != nil {
			// Whatever the gate has met, nothing was learnt about the object.
			return nil, cmp.Or(ctx.Err(), error(refusal(err.Error())))
		}
	}
	return store, nil
}

// paused spares a server that has just failed a write. A full one may take a smaller.
func (s *Server) paused(size int) error {
	s.mu.Lock()
	defer s.mu.Unlock()

	if s.writeError == nil || !time.Now().Before(s.writeAgain) || size < s.refusedSize {
		return nil
	}
	return fmt.Errorf("server %d: %w", s.number, s.writeError)
}

// refusal is an ErrUnreachable even for a blank server: nothing was learnt about
// the object.
type refusal string

func (r refusal) Error() string { return string(r) }
func (r refusal) Unwrap() error { return cloudio.ErrUnreachable }

func (s *Server) refusal(known Condition) error {
	return refusal(fmt.Sprintf("server %d is %s: %s", s.number, known.State, known.Reason))
}

// named says whose error it is, and has a server that failed looked at.
func (s *Server) named(err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, cloudio.ErrUnreachable) {
		s.startProbe(freshProbe)
	}
	return fmt.Errorf("server %d: %w", s.number, err)
}

func (s *Server) noteWrite(err error, size int) {
	s.mu.Lock()
	failedBefore := s.writeError != nil

	if now := time.Now(); err == nil && size >= s.refusedSize {
		s.writeError, s.refusedSize, s.writePause = nil, 0, 0
	} else if err != nil {
		if !now.Before(s.writeAgain) {
			s.writePause = min(max(2*s.writePause, probeAgain), maxWritePause)
			s.writeAgain = now.Add(s.writePause)
		}
		if s.writeError, s.refusedSize = err, 0; errors.Is(err, cloudio.ErrFull) {
			s.refusedSize = size
		}
	}
	s.mu.Unlock()

	if failedBefore || err != nil {
		s.pool.changed()
	}
}
