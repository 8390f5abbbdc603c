package segment

import (
	"context"
	"errors"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/flow"
)

const (
	// grace is how long a server may lag behind its peers before another is asked.
	grace = 750 * time.Millisecond
	// ticks cuts a wait into parts, so that a pause of this process, which delays
	// every answer alike, uses up only one of them.
	ticks = 5
	// forever is a wait without a limit.
	forever time.Duration = 0
)

// A flight is requests to several servers, of which some may never be awaited.
// It is used by one goroutine.
type flight[T any] struct {
	ctx    context.Context
	cancel context.CancelFunc

	landings  chan landing[T]
	pulses    [MaxServers]flow.Pulse
	pending   ServerSet
	lastStart time.Time
	// answers counts the requests that brought bytes, the slowest in that time.
	answers int
	slowest time.Duration
}

type landing[T any] struct {
	server int
	result T
	err    error
	took   time.Duration
}

// newFlight takes a request for each of that many servers. Call cancel at the end.
func newFlight[T any](ctx context.Context, servers int) *flight[T] {
	ctx, cancel := context.WithCancel(ctx)
	return &flight[T]{ctx: ctx, cancel: cancel, landings: make(chan landing[T], servers)}
}

// start runs a request, which may outlive the flight and so must own its memory.
func (f *flight[T]) start(server int, request func(context.Context) (T, error)) {
	start := time.Now()
	f.pending, f.lastStart = f.pending.With(server), start

	go func() {
		result, err := request(flow.WithPulse(f.ctx, &f.pulses[server]))
		f.landings <- landing[T]{server, result, err, time.Since(start)}
	}()
}

// patience returns how much longer the pending requests deserve, judging by the
// answered ones. Slow links and a busy machine slow those too.
func (f *flight[T]) patience() time.Duration {
	if f.answers == 0 {
		return forever
	}

	return max(grace, time.Until(f.lastStart.Add(f.slowest+max(grace, f.slowest/2))))
}

// wait returns the next answer. It reports false after limit, or if ctx ended.
func (f *flight[T]) wait(limit time.Duration) (landing[T], bool) {
	var tick <-chan time.Time

	for range ticks {
		if limit != forever {
			tick = time.After(limit / ticks)
		}

		select {
		case l := <-f.landings:
			f.pending = f.pending.Without(l.server)
			if l.err == nil || errors.Is(l.err, cloudio.ErrCorrupt) {
				f.answers++
				f.slowest = max(f.slowest, l.took)
			}

			return l, f.ctx.Err() == nil
		case <-f.ctx.Done():
			return landing[T]{}, false
		case <-tick:
		}
	}

	return landing[T]{}, false
}
