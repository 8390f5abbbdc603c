package cloudio

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"
)

const (
	maxTries     = 4
	firstBackoff = 100 * time.Millisecond

	// No try starts after this long: by then another server is the better bet.
	retryWindow = 2 * time.Second

	// A listing is tried again only while the names delivered so far fit in
	// this bound, which keeps memory independent of the archive's size.
	maxRemembered = 1 << 16
)

// Retry returns a Store that tries a call a few times, within a couple of
// seconds, while it fails with ErrUnreachable. ErrDenied is final.
func Retry(store Store) Store {
	return &retrying{Store: store}
}

type retrying struct {
	Store
}

func (s *retrying) Create(ctx context.Context) error {
	return retry(ctx, transient, func() error { return s.Store.Create(ctx) })
}

func (s *retrying) Put(ctx context.Context, name string, data []byte) error {
	return retry(ctx, transient, func() error { return s.Store.Put(ctx, name, data) })
}

func (s *retrying) PutNew(ctx context.Context, name string, data []byte) error {
	return retry(ctx, transient, func() error { return PutNew(ctx, s.Store, name, data) })
}

func (s *retrying) Get(ctx context.Context, name string, offset int64, buf []byte) (n int, err error) {
	err = retry(ctx, transient, func() error {
		n, err = s.Store.Get(ctx, name, offset, buf)

		return err
	})

	return n, err
}

func (s *retrying) Delete(ctx context.Context, name string) error {
	return retry(ctx, transient, func() error { return s.Store.Delete(ctx, name) })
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
	backoff := firstBackoff

	for try := 1; ; try++ {
		err := call()
		if !again(err) || try == maxTries || time.Since(start) > retryWindow {
			return err
		}

		if err := sleep(ctx, backoff/2+rand.N(backoff)); err != nil {
			return err
		}
		backoff *= 2
	}
}

func sleep(ctx context.Context, duration time.Duration) error {
	timer := time.NewTimer(duration)
	defer timer.Stop()

	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
