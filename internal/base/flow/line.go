package flow

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
)

// A step is what may pass in this part of a second. Many transfers then take turns often
// enough that none looks stalled.
const stepsPerSecond = 20

// Direction is up or down.
type Direction int

// The directions.
const (
	Up Direction = iota
	Down
)

// Rates has bytes a second by Direction; 0 is no limit.
type Rates [2]int64

// Line limits many transfers together.
type Line struct {
	ratesAt func(time.Time) Rates

	mu       sync.Mutex // makes a change of rate and a reservation one step
	limiters [2]*rate.Limiter
}

// NewLine returns a Line that asks ratesAt again at each step.
func NewLine(ratesAt func(time.Time) Rates) *Line {
	return &Line{ratesAt: ratesAt, limiters: [2]*rate.Limiter{rate.NewLimiter(0, 0), rate.NewLimiter(0, 0)}}
}

// Carry paces a transfer, which returns the bytes that it has moved. Those that its backend
// did not tell Moved of are paid for afterwards.
func (l *Line) Carry(ctx context.Context, direction Direction, move func(context.Context) int) {
	if IsUrgent(ctx) {
		move(ctx)
		return
	}

	t := &transfer{line: l, direction: direction}
	moved := move(context.WithValue(ctx, transferKey{}, t))
	t.pay(ctx, moved-int(t.paid.Load()))
}

// reserve grants a step, or without a limit all that is wanted.
func (l *Line) reserve(direction Direction, wanted int) (granted int, wait time.Duration) {
	now := time.Now()
	limit := l.ratesAt(now)[direction]
	if limit == 0 {
		return wanted, 0
	}

	l.mu.Lock()
	defer l.mu.Unlock()

	limiter := l.limiters[direction]
	if limiter.Limit() != rate.Limit(limit) {
		limiter.SetLimitAt(now, rate.Limit(limit))
		limiter.SetBurstAt(now, 2*stepOf(limit))
	}
	granted = min(wanted, stepOf(limit))
	return granted, limiter.ReserveN(now, granted).DelayFrom(now)
}

func stepOf(limit int64) int { return int(max(1, limit/stepsPerSecond)) }

type transferKey struct{}

type transfer struct {
	line      *Line
	direction Direction
	paid      atomic.Int64
}

func (t *transfer) pay(ctx context.Context, bytes int) {
	for bytes > 0 {
		granted, wait := t.line.reserve(t.direction, bytes)
		if Sleep(ctx, wait) != nil {
			return
		}

		bytes -= granted
		t.paid.Add(int64(granted))
		Heard(ctx, granted)
		Report(ctx, granted)
	}
}

// Step returns how many of the wanted bytes a backend should move before it calls Moved.
func Step(ctx context.Context, wanted int) int {
	if t, ok := ctx.Value(transferKey{}).(*transfer); ok {
		if limit := t.line.ratesAt(time.Now())[t.direction]; limit > 0 {
			return min(wanted, stepOf(limit))
		}
	}
	return wanted
}

type urgentKey struct{}

// Urgently returns a context whose calls pass every limit and queue. They must be tiny.
func Urgently(ctx context.Context) context.Context { return context.WithValue(ctx, urgentKey{}, true) }

// IsUrgent reports whether ctx comes from Urgently.
func IsUrgent(ctx context.Context) bool { return ctx.Value(urgentKey{}) != nil }

// Sleep ends early, with an error, if ctx does.
func Sleep(ctx context.Context, duration time.Duration) error {
	if duration <= 0 {
		return ctx.Err()
	}

	timer := time.NewTimer(duration)
	defer timer.Stop()

	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
