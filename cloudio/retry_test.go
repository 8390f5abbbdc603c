package cloudio_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/flow"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/storetest"
)

// shaky fails each try as its script says, and then succeeds.
type shaky struct {
	cloudio.Store
	script func(ctx context.Context, try int) error
	tries  int
}

func (s *shaky) Put(ctx context.Context, _ string, _ []byte) error {
	s.tries++
	return s.script(ctx, s.tries)
}

func (s *shaky) Get(ctx context.Context, name string, _ int64, _ []byte) (int, error) {
	return 0, s.Put(ctx, name, nil)
}

func busy(after time.Duration) error { return &flow.Busy{Kind: cloudio.ErrUnreachable, After: after} }

// upload makes progress for a while, and is then silent for a while.
func upload(ctx context.Context, moving, silent time.Duration) error {
	time.Sleep(moving)
	flow.Moved(ctx, 1)
	time.Sleep(silent)
	return cloudio.ErrUnreachable
}

func TestWritesArePatientWithAServerThatLives(t *testing.T) {
	for name, test := range map[string]struct {
		first, later   func(context.Context) error
		outage         time.Duration // from the first failure on
		succeeds       bool
		atLeast, until time.Duration
	}{
		"a 503 late in an upload": {
			first:    func(context.Context) error { time.Sleep(time.Hour); return busy(20 * time.Second) },
			succeeds: true, atLeast: time.Hour + 20*time.Second, until: time.Hour + 21*time.Second,
		},
		"half a minute of 503": {
			first: func(context.Context) error { return busy(0) }, outage: 30 * time.Second, succeeds: true, until: time.Minute,
		},
		"503 for ever":       {first: func(context.Context) error { return busy(0) }, outage: time.Hour, atLeast: 45 * time.Second, until: 61 * time.Second},
		"come back tomorrow": {first: func(context.Context) error { return busy(24 * time.Hour) }, outage: time.Hour},
		"the line drops for a minute": {
			first:  func(ctx context.Context) error { return upload(ctx, 10*time.Minute, 30*time.Second) },
			later:  func(context.Context) error { return cloudio.ErrUnreachable },
			outage: 30 * time.Second, succeeds: true, until: 12 * time.Minute,
		},
		"a server hangs": {
			first: func(ctx context.Context) error { return upload(ctx, 0, 2*time.Minute) }, outage: time.Hour, until: 2 * time.Minute,
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			var failed time.Time
			server := &shaky{script: func(ctx context.Context, try int) error {
				switch {
				case try == 1:
					defer func() { failed = time.Now() }()
				case time.Since(failed) >= test.outage:
					return nil
				case test.later != nil:
					return test.later(ctx)
				}
				return test.first(ctx)
			}}

			start := time.Now()
			err := cloudio.Retry(server).Put(t.Context(), "a", nil)
			if took := time.Since(start); (err == nil) != test.succeeds || took < test.atLeast || took > test.until {
				t.Errorf("%s: %v after %v and %d tries", name, err, took, server.tries)
			}
		})
	}
}

func TestReadsAndRepeatedFailuresGetNoPatience(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := &shaky{script: func(context.Context, int) error { return busy(10 * time.Second) }}
		store, start := cloudio.Retry(server), time.Now()

		if _, err := store.Get(t.Context(), "a", 0, nil); err == nil || server.tries != 1 || time.Since(start) != 0 {
			t.Errorf("a read: %v after %d tries", err, server.tries)
		}

		_ = store.Put(t.Context(), "a", nil)
		if start = time.Now(); store.Put(t.Context(), "b", nil) == nil || time.Since(start) != 0 {
			t.Errorf("the second write took %v", time.Since(start))
		}
	})
}

func TestAProbePassesTheLimits(t *testing.T) {
	inFakeTime(t, func(t *testing.T, faulty *faults.Store) {
		release := make(chan struct{})
		defer close(release)
		faulty.Before(faults.Only(faults.Put, "", faults.HangUntil(release)))

		store := cloudio.Limit(faulty, cloudio.Limits{Concurrency: 1})
		go func() { _ = store.Put(t.Context(), "..", nil) }()
		synctest.Wait()

		storetest.WantKind(t, storetest.GetError(flow.Urgently(t.Context()), store, "b"), cloudio.ErrMissing)
	})
}
