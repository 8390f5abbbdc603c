// Package inject lets tests and the simulator come between the engine and what is
// below it, through the context of Open, Init, Recover or Audit.
package inject

import (
	"context"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/local/volume"
	"github.com/fmsrfs/fmsrfs/internal/servers"
)

// Hooks replace parts of the world. A zero field leaves the real one.
type Hooks struct {
	Dial servers.Dialer
	// Disk stands for the spool's directory.
	Disk volume.Disk
	// Clock is the wall clock, which can jump. Waits do not go by it.
	Clock func() time.Time

	// These shrink limits, so that a little data reaches them.
	SegmentSize    int64
	ListedSegments int
	GCMarks        int
	GCGathered     int
}

// Now reads the wall clock.
func (h Hooks) Now() time.Time {
	if h.Clock == nil {
		return time.Now()
	}
	return h.Clock()
}

type hooksKey struct{}

// With returns a context that carries hooks.
func With(ctx context.Context, hooks Hooks) context.Context {
	return context.WithValue(ctx, hooksKey{}, hooks)
}

// From returns a context's hooks.
func From(ctx context.Context) Hooks {
	hooks, _ := ctx.Value(hooksKey{}).(Hooks)
	return hooks
}
