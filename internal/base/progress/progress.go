// Package progress carries an operation's progress, through its context, to
// whoever shows it. It knows nothing of terminals or sockets.
package progress

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// Update is the state of an operation. Each one supersedes the one before.
type Update struct {
	Stage string
	Done  int64
	Total int64 // 0 when unknown
	Bytes bool  // whether Done and Total count bytes
}

type listenerKey struct{}

// With returns a context whose updates go to listen, which must be quick and
// safe for concurrent use.
func With(ctx context.Context, listen func(Update)) context.Context {
	return context.WithValue(ctx, listenerKey{}, listen)
}

// Report passes an update to the context's listener, if it has one.
func Report(ctx context.Context, update Update) {
	if listen, ok := ctx.Value(listenerKey{}).(func(Update)); ok {
		listen(update)
	}
}

// Wanted reports whether anyone listens, and so whether a total is worth counting.
func Wanted(ctx context.Context) bool { return ctx.Value(listenerKey{}) != nil }

// Counter returns a function that reports one more of total things as done. It is
// safe for concurrent use.
func Counter(ctx context.Context, stage string, total int64) func() {
	var count atomic.Int64

	return func() {
		done := count.Add(1)
		Report(ctx, Update{Stage: stage, Done: done, Total: max(total, done)})
	}
}

// Watch reports what look returns, several times a second, until stop is called. It is for work
// whose steps are too long to show. The count never goes back.
func Watch(ctx context.Context, look func() Update) (stop func()) {
	const interval = 100 * time.Millisecond

	if !Wanted(ctx) {
		return func() {}
	}

	Report(ctx, look())

	var watching sync.WaitGroup
	stopped := make(chan struct{})
	watching.Go(func() {
		for most := int64(0); ; {
			select {
			case <-stopped:
				return
			case <-time.After(interval):
			}

			update := look()
			most = max(most, update.Done)
			update.Done = most
			Report(ctx, update)
		}
	})

	return func() {
		close(stopped)
		watching.Wait()
	}
}

// Without returns a context whose updates go nowhere.
func Without(ctx context.Context) context.Context { return context.WithValue(ctx, listenerKey{}, nil) }
