package servers

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/flow"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

// Probe returns the condition that the descriptor shows, reading it again unless
// the last try is younger than age.
func (s *Server) Probe(ctx context.Context, age time.Duration) Condition {
	for began, joined := time.Now(), true; joined; {
		var done <-chan struct{}
		done, joined = s.startProbe(ctx, age)

		select {
		case <-done:
		case <-ctx.Done():
			return s.unanswered(ctx, began, done)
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

// unanswered is for a caller whose time is up. On a line that is full, a late answer says
// nothing, and one that is on its way is worth a little more time.
func (s *Server) unanswered(ctx context.Context, since time.Time, done <-chan struct{}) Condition {
	if known := s.Condition(); !known.Usable() || s.pool.line.Last().After(since) {
		return known
	}

	for errors.Is(ctx.Err(), context.DeadlineExceeded) && time.Since(s.pulse.Last()) < loginGap && s.pulse.Last().After(since) && time.Since(since) < probeTimeout {
		select {
		case <-done:
			return s.Condition()
		case <-time.After(loginGap / 4):
		}
	}
	return Condition{State: Unreachable, Reason: "no answer yet"}
}

// startProbe counts its request in the meters of ctx. The probe itself outlives that, since it is shared.
func (s *Server) startProbe(ctx context.Context, age time.Duration) (done <-chan struct{}, joined bool) {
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
	new(cloudio.Meter).Record(ctx, cloudio.Usage{Requests: 1})
	go s.probe(s.link, finished)
	return finished, false
}

func (s *Server) probe(asked link, finished chan struct{}) {
	ctx, cancel := context.WithCancelCause(flow.Urgently(flow.WithPulse(s.pool.ctx, &s.pulse)))
	defer cancel(nil)
	go func() { cancel(s.awaitSilence(ctx)) }()

	descriptor, err := catalog.FetchDescriptor(ctx, asked.store)
	if err == nil {
		err = s.pool.identify(descriptor, asked.number)
	}

	if err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	s.noteBusy(err)

	condition := conditionOf(err)
	if condition.State == Blank && asked.hides(ctx, catalog.DescriptorName) {
		condition.Reason = "its archive was deleted, but the bucket keeps old versions, which `recover --at` reads into a new home"
	}
	if d, _ := catalog.PeekDescriptor(descriptor); err == nil {
		condition.edition = d.Edition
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
	default:
		return Condition{State: Unreachable, Reason: probeErr.Error(), LaterKey: errors.Is(probeErr, catalog.ErrKeyReplaced)}
	}
}

// awaitSilence returns when the server has shown no life for long. Progress in any transfer of its
// own is life, and while others fill the line, it gets longer.
func (s *Server) awaitSilence(ctx context.Context) error {
	began := time.Now()

	for wait := probeTimeout; flow.Sleep(ctx, wait) == nil; wait = time.Second {
		silence := min(time.Since(began), time.Since(s.pulse.Last()))
		crowded := time.Since(s.pool.line.Last()) < probeTimeout

		if silence >= crowdedProbeTimeout || (silence >= probeTimeout && !crowded) {
			return fmt.Errorf("no answer in %v", silence.Round(time.Second))
		}
	}
	return nil
}

// transfer returns the context for a call that moves size bytes.
func (s *Server) transfer(ctx context.Context, size int) context.Context {
	if size > largeTransfer {
		ctx = flow.WithPulse(ctx, &s.pool.line)
	}
	return flow.WithPulse(ctx, &s.pulse)
}
