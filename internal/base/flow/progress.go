// Package flow is what the layers of a call to a server tell each other through its
// context: that bytes move, how fast they may, and how many requests it takes. It knows no
// server and no object.
package flow

import (
	"context"
	"io"
	"sync"
	"time"
)

type progressKey struct{}

// WithProgress returns a context whose calls tell moved of bytes as they travel, where the
// backend can see that. It is for showing progress: the sum is no exact count.
func WithProgress(ctx context.Context, moved func(bytes int)) context.Context {
	return context.WithValue(ctx, progressKey{}, moved)
}

// Report calls the function of WithProgress.
func Report(ctx context.Context, bytes int) {
	if moved, ok := ctx.Value(progressKey{}).(func(int)); ok && bytes > 0 {
		moved(bytes)
	}
}

// Moved is how a backend tells of bytes that have travelled. It waits if they were too fast.
func Moved(ctx context.Context, bytes int) {
	if t, ok := ctx.Value(transferKey{}).(*transfer); ok {
		t.pay(ctx, bytes)
	} else if bytes > 0 {
		Heard(ctx, bytes)
		Report(ctx, bytes)
	}
}

// Reader calls Moved for what is read from r.
func Reader(ctx context.Context, r io.Reader) io.Reader { return reader{ctx, r} }

type reader struct {
	ctx context.Context
	io.Reader
}

func (r reader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p[:Step(r.ctx, len(p))])
	Moved(r.ctx, n)
	return n, err
}

// Pulse is the last sign of life in some calls. Its zero value is ready.
type Pulse struct {
	mu    sync.Mutex
	last  time.Time
	bytes int64
}

// Last is zero before the first sign.
func (p *Pulse) Last() time.Time {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.last
}

// Bytes is a rough count of what has moved.
func (p *Pulse) Bytes() int64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.bytes
}

type pulseKey struct{}

type pulses struct {
	*Pulse
	outer *pulses
}

// WithPulse returns a context whose calls keep p up to date. Calls nest.
func WithPulse(ctx context.Context, p *Pulse) context.Context {
	outer, _ := ctx.Value(pulseKey{}).(*pulses)
	return context.WithValue(ctx, pulseKey{}, &pulses{p, outer})
}

// Alive is how a backend tells that its server has answered, or has taken some bytes.
func Alive(ctx context.Context) { Heard(ctx, 0) }

// Heard is Alive for some bytes, which may be another call's on the same connection.
func Heard(ctx context.Context, bytes int) {
	now := time.Now()
	for p, _ := ctx.Value(pulseKey{}).(*pulses); p != nil; p = p.outer {
		p.mu.Lock()
		p.last, p.bytes = now, p.bytes+int64(bytes)
		p.mu.Unlock()
	}
}
