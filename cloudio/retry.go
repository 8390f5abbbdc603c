package cloudio

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/flow"
)

const (
	maxTries     = 4
	firstBackoff = 100 * time.Millisecond

	// No try starts after this long: by then another server is the better bet.
	retryWindow = 2 * time.Second

	// A write goes on trying for as long as it had been under way, within these bounds.
	minPatience = 5 * time.Second
	maxPatience = 2 * time.Minute
	// It has this much at least for a server that says it is busy.
	busyPatience = 45 * time.Second
	// An upload can outlast any patience, so one that breaks off in full flow gets this many tries.
	livelyTries   = 3
	maxBackoff    = 10 * time.Second
	maxRetryAfter = 5 * time.Minute

	// A listing is tried again only while the names delivered so far fit in
	// this bound, which keeps memory independent of the archive's size.
	maxRemembered = 1 << 16
)

// Retry returns a Store that tries a call again while it fails with ErrUnreachable.
// ErrDenied is final. A read gets a few tries within a couple of seconds. A write has no
// other server to turn to, so once its own has shown life, it is patient.
func Retry(store Store) Store {
	return &retrying{Store: store}
}

type retrying struct {
	Store

	// failing means that the last write ran out of patience, so the next one has none.
	failing atomic.Bool
}

func (s *retrying) Create(ctx context.Context) error {
	return s.write(ctx, func(ctx context.Context) error { return s.Store.Create(ctx) })
}

func (s *retrying) Put(ctx context.Context, name string, data []byte) error {
	return s.write(ctx, func(ctx context.Context) error { return s.Store.Put(ctx, name, data) })
}

func (s *retrying) PutNew(ctx context.Context, name string, data []byte) error {
	return s.write(ctx, func(ctx context.Context) error { return PutNew(ctx, s.Store, name, data) })
}

func (s *retrying) Get(ctx context.Context, name string, offset int64, buf []byte) (n int, err error) {
	err = retry(ctx, transient, func() error {
		n, err = s.Store.Get(ctx, name, offset, buf)

		return err
	})

	return n, err
}

func (s *retrying) Delete(ctx context.Context, name string) error {
	return s.write(ctx, func(ctx context.Context) error { return s.Store.Delete(ctx, name) })
}

func (s *retrying) List(ctx context.Context, dir string, visit func(Object) error) error {
	delivered := map[string]struct{}{}
	final := false

	visitOnce := func(object Object) error {
		if _, ok := delivered[object.Name]; ok {
			return nil
		}

		if len(delivered) < maxRemembered {
			delivered[object.Name] = struct{}{}
		} else {
			final = true
		}

		// The visitor's error may well be another Store's ErrUnreachable.
		err := visit(object)
		final = final || err != nil

		return err
	}
	again := func(err error) bool { return !final && transient(err) }

	return retry(ctx, again, func() error { return s.Store.List(ctx, dir, visitOnce) })
}

func transient(err error) bool {
	return errors.Is(err, ErrUnreachable) && !errors.Is(err, ErrDenied)
}

func retry(ctx context.Context, again func(error) bool, call func() error) error {
	start := time.Now()

	for try := 1; ; try++ {
		err := call()
		if !again(err) || !hastyRetry(try, start, err) {
			return err
		}
		if err := flow.Sleep(ctx, pause(try, err)); err != nil {
			return err
		}
	}
}

func hastyRetry(try int, start time.Time, err error) bool {
	return try < maxTries && time.Since(start)+askedPause(err) <= retryWindow
}

func askedPause(err error) time.Duration {
	if busy, ok := errors.AsType[*flow.Busy](err); ok {
		return busy.After
	}
	return 0
}

func pause(try int, err error) time.Duration {
	backoff := min(firstBackoff<<min(try-1, 16), maxBackoff)
	return max(backoff/2+rand.N(backoff), askedPause(err))
}

func (s *retrying) write(ctx context.Context, call func(context.Context) error) error {
	w := writeTries{start: time.Now()}
	ctx = flow.WithPulse(ctx, &w.pulse)

	for try := 1; ; try++ {
		err := call(ctx)
		if !transient(err) {
			s.failing.CompareAndSwap(err == nil, false)
			return err
		}

		if !hastyRetry(try, w.start, err) && (s.failing.Load() || !w.hasPatience(try, err)) {
			s.failing.Store(!w.troubleFrom.IsZero() || s.failing.Load())
			return err
		}
		if err := flow.Sleep(ctx, pause(try, err)); err != nil {
			return err
		}
	}
}

// writeTries is what the tries of one write have shown.
type writeTries struct {
	start time.Time
	pulse flow.Pulse
	// troubleFrom is the last sign of life before patience was first called for.
	troubleFrom time.Time
}

func (w *writeTries) hasPatience(try int, err error) bool {
	heard := w.pulse.Last()
	_, busy := errors.AsType[*flow.Busy](err)
	if busy {
		heard = time.Now()
	}
	if w.troubleFrom = cmp.Or(w.troubleFrom, heard); w.troubleFrom.IsZero() || askedPause(err) > maxRetryAfter {
		return false
	}

	patience := min(max(w.troubleFrom.Sub(w.start), minPatience), maxPatience)
	if busy {
		patience = max(patience, busyPatience)
	}
	return time.Since(w.troubleFrom) < patience || (try < livelyTries && time.Since(heard) < minPatience)
}
