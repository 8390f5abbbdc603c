package flow

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestTransfersShareALineWhoseRateChanges(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		line := NewLine(func(now time.Time) Rates {
			if now.Sub(start) < 10*time.Second {
				return Rates{Up: 20_000}
			}
			return Rates{Up: 100_000}
		})

		var transfers sync.WaitGroup
		for _, move := range []func(context.Context) int{
			func(context.Context) int { return 300_000 }, // a backend that reports nothing
			func(ctx context.Context) int {
				n, _ := io.Copy(io.Discard, Reader(ctx, bytes.NewReader(make([]byte, 400_000))))
				return int(n)
			},
		} {
			transfers.Go(func() { line.Carry(t.Context(), Up, move) })
		}

		line.Carry(t.Context(), Down, func(context.Context) int { return 1 << 30 })
		line.Carry(Urgently(t.Context()), Up, func(context.Context) int { return 1 << 30 })
		if time.Since(start) != 0 {
			t.Error("a download or a probe has waited")
		}

		if transfers.Wait(); time.Since(start).Round(time.Second) != 15*time.Second {
			t.Errorf("it took %v", time.Since(start))
		}
	})
}

func TestRetryAfter(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"7": 7 * time.Second, "Mon, 01 Jan 2024 00:01:00 GMT": time.Minute, "Sun, 31 Dec 2023 00:00:00 GMT": 0, "-1": 0, "soon": 0, "99999999999999": 0,
	} {
		header := http.Header{"Retry-After": {text}, "Date": {"Mon, 01 Jan 2024 00:00:00 GMT"}}
		if busy, ok := errors.AsType[*Busy](IfBusy(&http.Response{StatusCode: 503, Header: header}, io.EOF)); !ok || busy.After != want {
			t.Errorf("%q: got %+v", text, busy)
		}
	}
}
