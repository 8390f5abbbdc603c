// Package progress carries an operation's progress, through its context, to
// whoever shows it. It knows nothing of terminals or sockets.
package progress

import "context"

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
