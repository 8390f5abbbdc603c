package tree

import (
	"context"
	"sync/atomic"
	"time"
)

// Activity tells background work when the user is using files.
type Activity struct {
	last  atomic.Int64 // Unix nanoseconds
	looks atomic.Uint64
	yield atomic.Pointer[context.CancelFunc]
}

// Touch records that files are in use, and interrupts the background work.
func (a *Activity) Touch() {
	a.last.Store(time.Now().UnixNano())
	if cancel := a.yield.Load(); cancel != nil {
		(*cancel)()
	}
}

// Last returns when files were last used.
func (a *Activity) Last() time.Time { return time.Unix(0, a.last.Load()) }

// UntilTouched returns a context that ends with the next use of a file. There is
// one such context at a time.
func (a *Activity) UntilTouched(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	a.yield.Store(&cancel)

	return ctx, func() {
		a.yield.Store(nil)
		cancel()
	}
}

// Look records that a name or its attributes were asked for, which interrupts nothing.
func (a *Activity) Look() { a.looks.Add(1) }

// Looks changes with every Look and Touch.
func (a *Activity) Looks() uint64 { return a.looks.Load() + uint64(a.last.Load()) }
