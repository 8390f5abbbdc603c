package progress

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestThrottleDeliversTheLatestAndTheLast(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var delivered []int64

		throttle := NewThrottle(time.Second, func(u Update) { delivered = append(delivered, u.Done) })
		ctx := With(t.Context(), throttle.Set)

		time.Sleep(1500 * time.Millisecond)
		Report(ctx, Update{Done: 1})
		Report(ctx, Update{Done: 2})
		time.Sleep(2 * time.Second)

		Report(ctx, Update{Done: 3})
		Report(t.Context(), Update{Done: 4}) // has no listener
		throttle.Stop()

		if want := []int64{2, 2, 3}; !slices.Equal(delivered, want) {
			t.Errorf("delivered %v, want %v", delivered, want)
		}
	})
}
