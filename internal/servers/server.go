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
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/flow"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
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
	probeTimeout        = 10 * time.Second
	crowdedProbeTimeout = 30 * time.Second
	// The steps of a login follow each other within this.
	loginGap      = time.Second
	largeTransfer = 64 << 10
	// A write waits this long for a server that has begun to say that it is busy.
	busyPatience = 45 * time.Second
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
	// LaterKey means that it is unreachable because its descriptor names one.
	LaterKey bool

	edition catalog.Edition // of its descriptor
}

// Usable reports whether the server answers and is the right one.
func (c Condition) Usable() bool { return c.State == OK || c.State == Damaged }

// Server is one server's Store. Its errors name it.
type Server struct {
	pool   *Pool
	index  int
	number atomic.Int64 // 0 while there is no server
	meter  cloudio.Meter
	pulse  flow.Pulse

	bookings  bookings
	measuring singleflight.Group

	mu      sync.Mutex // guards the fields below
	link    link
	probed  Condition
	asked   time.Time
	probing chan struct{} // closed when the running probe ends
	// busySince is when it began to turn requests away for the time being, after it had answered.
	busySince time.Time
	answered  bool

	// writeError lasts until a write succeeds, since a probe only reads. If the server
	// is full, that write must be as large as refusedSize.
	writeError  error
	refusedSize int
	writePause  time.Duration
	writeAgain  time.Time
}

// Number returns the number that users know the server by.
func (s *Server) Number() int { return int(s.number.Load()) }

// Setting returns its table in config.toml.
func (s *Server) Setting() config.Server { return s.current().setting }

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

// readable fails at once for a server that is known to be down.
func (s *Server) readable(ctx context.Context) (cloudio.Store, error) {
	s.mu.Lock()
	store, known := s.link.store, s.probed
	s.mu.Unlock()

	if known.State == Unreachable {
		s.startProbe(ctx, probeAgain)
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
// It outwaits a server that is busy for the moment.
func (s *Server) admitted(ctx context.Context) (cloudio.Store, error) {
	for {
		store, err := s.admittedNow(ctx)
		if err == nil || !s.isBusy() || flow.Sleep(ctx, time.Second) != nil {
			return store, err
		}
	}
}

func (s *Server) isBusy() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return time.Since(s.busySince) < busyPatience
}

// noteBusy takes the outcome of a request.
func (s *Server) noteBusy(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()

	switch _, busy := errors.AsType[*flow.Busy](err); {
	case busy && s.answered:
		s.busySince, s.answered = time.Now(), false
	case err == nil:
		s.busySince, s.answered = time.Time{}, true
	}
}

func (s *Server) admittedNow(ctx context.Context) (cloudio.Store, error) {
	store, err := s.readable(ctx)
	if err != nil {
		return nil, err
	}
	if known := s.Probe(ctx, freshProbe); !known.Usable() {
		return nil, cmp.Or(ctx.Err(), s.refusal(known))
	}
	if err := s.pool.Supported(); err != nil {
		return nil, fmt.Errorf("server %d: %w", s.Number(), err)
	}

	if s.pool.gate != nil {
		if err := s.pool.gate(ctx, s.index); err != nil {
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
	return fmt.Errorf("server %d: %w", s.Number(), s.writeError)
}

// refusal is an ErrUnreachable even for a blank server: nothing was learnt about
// the object.
type refusal string

func (r refusal) Error() string { return string(r) }
func (r refusal) Unwrap() error { return cloudio.ErrUnreachable }

func (s *Server) refusal(known Condition) error {
	return refusal(fmt.Sprintf("server %d is %s: %s", s.Number(), known.State, known.Reason))
}

// named says whose error it is, and has a server that failed looked at.
func (s *Server) named(ctx context.Context, err error) error {
	if s.noteBusy(err); err == nil {
		return nil
	}
	if errors.Is(err, cloudio.ErrUnreachable) {
		s.startProbe(ctx, freshProbe)
	}
	return fmt.Errorf("server %d: %w", s.Number(), err)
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
		if busy, ok := errors.AsType[*flow.Busy](err); ok && busy.After > s.writePause {
			s.writeAgain = now.Add(min(busy.After, time.Hour))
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
