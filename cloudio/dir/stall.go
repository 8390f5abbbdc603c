package dir

import (
	"context"
	"errors"
	"sync/atomic"
	"time"
)

const (
	// stallCheck is how long a step of a write may take before the filesystem is
	// asked whether it is alive, and how long it then has to answer.
	stallCheck = 10 * time.Second

	// A read that takes this long, beyond the time for its bytes, is given up.
	readStall = 30 * time.Second

	// slowestRate, in bytes a second, bounds a step on a filesystem that is alive.
	slowestRate = 32 << 10
	longestStep = time.Minute
)

var errHung = errors.New("the filesystem hangs")

// stalls tells a hung filesystem from a slow one. The kernel gives a call no time-out.
type stalls struct {
	// alive makes a tiny write of its own.
	alive func() error
	// stuck counts the steps that were given up, and are still in the kernel.
	stuck atomic.Int32
}

// step runs a part of a write that moves size bytes. A result that comes too late
// goes to discard.
func step[T any](ctx context.Context, s *store, size int, call func() (T, error), discard func(T)) (T, error) {
	return watchedStep(ctx, s, stallCheck, func(ctx context.Context) { s.outwait(ctx, size) }, call, discard)
}

// readStep is step for a read, which must not write to see whether the filesystem is alive.
func readStep[T any](ctx context.Context, s *store, size int, call func() (T, error), discard func(T)) (T, error) {
	return watchedStep(ctx, s, readStall+time.Duration(size/slowestRate)*time.Second, func(context.Context) {}, call, discard)
}

// watchedStep gives a call up once it has taken some time, and then patience has returned.
func watchedStep[T any](ctx context.Context, s *store, after time.Duration, patience func(context.Context), call func() (T, error), discard func(T)) (T, error) {
	var none T
	if s.stalls.stuck.Load() > 0 {
		return none, errHung
	}

	watched, giveUp := context.WithCancelCause(ctx)
	defer giveUp(nil)

	returned := make(chan struct{})
	watchdog := time.AfterFunc(after, func() {
		if patience(watched); watched.Err() == nil {
			s.abandon(returned, giveUp)
		}
	})
	defer watchdog.Stop()

	result, err := detach(watched, s.threads, func() (T, error) {
		defer close(returned)

		return call()
	}, discard)
	if err != nil && errors.Is(context.Cause(watched), errHung) {
		return none, errHung
	}

	return result, err
}

// doStep is step for a call without a result.
func (s *store) doStep(ctx context.Context, size int, call func() error) error {
	_, err := step(ctx, s, size, func() (struct{}, error) { return struct{}{}, call() }, nil)

	return err
}

// outwait returns when the filesystem stops answering, or when no line could be that slow.
func (s *store) outwait(ctx context.Context, size int) {
	deadline := time.Now().Add(longestStep + time.Duration(size/slowestRate)*time.Second)

	for s.answers(ctx) && time.Now().Before(deadline) {
		select {
		case <-ctx.Done():
			return
		case <-time.After(stallCheck):
		}
	}
}

// abandon gives a step up. Until it returns, later ones fail at once.
func (s *store) abandon(returned <-chan struct{}, giveUp context.CancelCauseFunc) {
	s.stalls.stuck.Add(1)
	defer s.stalls.stuck.Add(-1)
	giveUp(errHung)

	// A step that never got a thread never returns.
	select {
	case <-returned:
	case <-time.After(longestStep):
	}
}

// answers reports whether a tiny write ends in time. A refusal is an answer too.
func (s *store) answers(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, stallCheck)
	defer cancel()

	return !errors.Is(s.do(ctx, s.stalls.alive), context.DeadlineExceeded)
}

func (s *store) writeOneByte() error {
	file, err := s.createTemporary("trial-alive")
	if err != nil {
		return err
	}
	defer discard(file)

	_, err = file.Write([]byte{0})

	return err
}
