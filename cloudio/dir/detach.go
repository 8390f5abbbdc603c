package dir

import (
	"context"
	"os"
)

// Each call in the kernel occupies a thread, and the runtime dies at 10,000.
const maxThreads = 128

// detach runs call on another goroutine, and stops waiting when ctx ends. A
// result that comes too late goes to discard.
func detach[T any](ctx context.Context, threads chan struct{}, call func() (T, error), discard func(T)) (T, error) {
	type result struct {
		value T
		err   error
	}
	var zero T

	if err := ctx.Err(); err != nil {
		return zero, err
	}

	select {
	case threads <- struct{}{}:
	case <-ctx.Done():
		return zero, ctx.Err()
	}

	done := make(chan result)
	go func() {
		defer func() { <-threads }()

		value, err := call()
		select {
		case done <- result{value, err}:
		case <-ctx.Done():
			if err == nil && discard != nil {
				discard(value)
			}
		}
	}()

	select {
	case r := <-done:
		return r.value, r.err
	case <-ctx.Done():
		return zero, ctx.Err()
	}
}

// do is detach for a call without a result.
func (s *store) do(ctx context.Context, call func() error) error {
	_, err := detach(ctx, s.threads, func() (struct{}, error) { return struct{}{}, call() }, nil)

	return err
}

// closeLater closes a file without waiting: on a network filesystem, closing
// can hang too.
func closeLater(file *os.File) {
	go file.Close()
}
