package flow

import (
	"context"
	"sync/atomic"
)

type tallyKey struct{}

type tally struct {
	requests atomic.Int64
	outer    *tally
}

// Counting returns a context for one call, and how many requests that has taken: one at least.
func Counting(ctx context.Context) (_ context.Context, requests func() int64) {
	t := new(tally)
	t.outer, _ = ctx.Value(tallyKey{}).(*tally)
	return context.WithValue(ctx, tallyKey{}, t), func() int64 { return max(t.requests.Load(), 1) }
}

// Count is how a backend tells of the requests that a provider would bill.
func Count(ctx context.Context, requests int) {
	for t, _ := ctx.Value(tallyKey{}).(*tally); t != nil; t = t.outer {
		t.requests.Add(int64(requests))
	}
}
