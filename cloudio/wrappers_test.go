package cloudio_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/dir"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/storetest"
)

// inFakeTime runs a test on a directory whose faults it sets.
func inFakeTime(t *testing.T, test func(*testing.T, *faults.Store)) {
	synctest.Test(t, func(t *testing.T) { test(t, faults.Wrap(dir.New(t.TempDir()))) })
}

func TestWrappersConform(t *testing.T) {
	storetest.Run(t, func(t *testing.T) cloudio.Store {
		return cloudio.Retry(cloudio.Limit(new(cloudio.Meter).Wrap(dir.New(t.TempDir()+"/server")), cloudio.Limits{Bandwidth: 1 << 30, Concurrency: 1}))
	})
}

func TestMeter(t *testing.T) {
	var server, underneath, outer, inner cloudio.Meter
	store := server.Wrap(underneath.Wrap(dir.New(t.TempDir())))

	ctx := cloudio.WithMeter(t.Context(), &outer)
	nested := cloudio.WithMeter(cloudio.WithMeter(cloudio.WithMeter(ctx, &inner), &outer), &server)

	storetest.Must(t, store.Put(t.Context(), "a", make([]byte, 100)))
	storetest.Must(t, store.Put(ctx, "b", make([]byte, 10)))
	storetest.Must(t, storetest.GetError(nested, store, "a"))
	storetest.WantKind(t, storetest.GetError(nested, store, "c"), cloudio.ErrMissing)

	for meter, want := range map[*cloudio.Meter]cloudio.Usage{
		&server:     {BytesRead: 100, BytesWritten: 110, Requests: 4},
		&underneath: {BytesRead: 100, BytesWritten: 110, Requests: 4},
		&outer:      {BytesRead: 100, BytesWritten: 10, Requests: 3},
		&inner:      {BytesRead: 100, Requests: 2},
	} {
		if got := meter.Usage(); got != want {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
}

func TestRetry(t *testing.T) {
	slow := func(context.Context, faults.Op, string) error {
		time.Sleep(30 * time.Second)

		return faults.ErrInjected
	}

	for name, test := range map[string]struct {
		hook   faults.Hook
		want   error
		tries  int64
		within time.Duration
	}{
		"passing fault": {faults.First(3, faults.Fail(faults.ErrInjected)), nil, 4, 2 * time.Second},
		"lasting fault": {faults.Fail(faults.ErrInjected), cloudio.ErrUnreachable, 4, 2 * time.Second},
		"time-out":      {slow, cloudio.ErrUnreachable, 1, 30 * time.Second},
		"denied":        {faults.Fail(cloudio.ErrDenied), cloudio.ErrDenied, 1, 0},
		"missing":       {faults.Fail(cloudio.ErrMissing), cloudio.ErrMissing, 1, 0},
		"corrupt":       {faults.Fail(cloudio.ErrCorrupt), cloudio.ErrCorrupt, 1, 0},
	} {
		t.Run(name, func(t *testing.T) {
			inFakeTime(t, func(t *testing.T, faulty *faults.Store) {
				var meter cloudio.Meter
				faulty.Before(test.hook)
				start := time.Now()

				storetest.WantKind(t, cloudio.Retry(meter.Wrap(faulty)).Put(t.Context(), "a", nil), test.want)

				if tries, took := meter.Usage().Requests, time.Since(start); tries != test.tries || took > test.within {
					t.Errorf("%d tries in %v, want %d within %v", tries, took, test.tries, test.within)
				}
			})
		})
	}
}

func TestWaitsEndWithTheContext(t *testing.T) {
	inFakeTime(t, func(t *testing.T, faulty *faults.Store) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()

		faulty.Before(faults.Fail(faults.ErrInjected))
		storetest.WantKind(t, cloudio.Retry(faulty).Delete(ctx, "a"), context.DeadlineExceeded)
		storetest.WantKind(t, cloudio.Limit(faulty, cloudio.Limits{Bandwidth: 10}).Put(ctx, "a", make([]byte, 100)), context.DeadlineExceeded)
	})
}

func TestRetriedListingDeliversOnce(t *testing.T) {
	inFakeTime(t, func(t *testing.T, faulty *faults.Store) {
		storetest.Must(t, faulty.Put(t.Context(), "a", nil))
		storetest.Must(t, faulty.Put(t.Context(), "b", nil))

		faulty.After(faults.First(2, faults.Fail(faults.ErrInjected)))
		storetest.WantListing(t, cloudio.Retry(faulty), "", storetest.Sizes{"a": 0, "b": 0})
	})
}

// brokenListing fails after more objects than Retry remembers.
type brokenListing struct {
	cloudio.Store
}

const longListing = 70_000

func (brokenListing) List(_ context.Context, _ string, visit func(cloudio.Object) error) error {
	for i := range longListing {
		if err := visit(cloudio.Object{Name: fmt.Sprint(i)}); err != nil {
			return err
		}
	}

	return faults.ErrInjected
}

func TestLongListingIsNotRetried(t *testing.T) {
	visits := 0

	err := cloudio.Retry(brokenListing{}).List(t.Context(), "", func(cloudio.Object) error {
		visits++

		return nil
	})
	if !errors.Is(err, cloudio.ErrUnreachable) || visits != longListing {
		t.Errorf("got %d visits and error %v", visits, err)
	}
}

func TestBandwidth(t *testing.T) {
	inFakeTime(t, func(t *testing.T, faulty *faults.Store) {
		store, data := cloudio.Limit(faulty, cloudio.Limits{Bandwidth: 1000}), make([]byte, 5000)

		wantTenSeconds := func(call func(name string)) {
			var calls sync.WaitGroup
			start := time.Now()

			calls.Go(func() { call("a") })
			calls.Go(func() { call("b") })
			calls.Wait()

			if took := time.Since(start).Round(time.Second); took != 10*time.Second {
				t.Errorf("10,000 bytes at 1,000 a second took %v", took)
			}
		}

		wantTenSeconds(func(name string) { storetest.WantKind(t, store.Put(t.Context(), name, data), nil) })
		wantTenSeconds(func(name string) { storetest.WantRange(t, store, name, data, 0, 1<<20) })
	})
}

func TestConcurrency(t *testing.T) {
	inFakeTime(t, func(t *testing.T, faulty *faults.Store) {
		var entered atomic.Int64
		release := make(chan struct{})

		faulty.Before(func(ctx context.Context, op faults.Op, name string) error {
			entered.Add(1)

			return faults.HangUntil(release)(ctx, op, name)
		})
		store := cloudio.Limit(faulty, cloudio.Limits{Concurrency: 3})

		var calls sync.WaitGroup
		for range 4 {
			calls.Go(func() { storetest.WantKind(t, store.Put(t.Context(), "a", nil), nil) })
			calls.Go(func() { storetest.WantKind(t, storetest.GetError(t.Context(), store, "b"), cloudio.ErrMissing) })
		}

		if synctest.Wait(); entered.Load() != 3 {
			t.Errorf("%d calls are under way, want 3", entered.Load())
		}
		close(release)
		calls.Wait()
	})
}
