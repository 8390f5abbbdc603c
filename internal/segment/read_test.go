package segment

import (
	"bytes"
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
)

func TestReadsFetchOnlyTheirRows(t *testing.T) {
	g := newRig(t, usual, 2*mib+77)

	if share := g.traffic(func() { g.readAll() }); share > 1.02 {
		t.Errorf("a whole read fetched %.4f", share)
	}

	if share := g.traffic(func() { g.read(mib+5, 100) }); share*float64(len(g.data)) > 1.02*float64(usual.RowSize()) {
		t.Errorf("a small read fetched %.4f", share)
	}

	for range 50 {
		offset := g.random.IntN(len(g.data))
		g.read(offset, g.random.IntN(min(len(g.data)-offset, 100*kib)))
	}

	if g.readAll().Tokens != nil {
		t.Error("a read made tokens of bytes that no judge has seen")
	}

	for _, offset := range []int{-1, len(g.data) - 1} {
		if _, err := g.Read(t.Context(), g.record, offset, make([]byte, 2)); err == nil {
			t.Errorf("a read at %d succeeded", offset)
		}
	}
}

func TestOneBadBlockCostsOneRowMore(t *testing.T) {
	g := newRig(t, usual, 2*mib)
	g.edit(0, func(shard []byte) { shard[g.record.blockOffset(1, 7)]++ })

	if share := g.traffic(func() { g.expect(g.readAll(), Report{Corrupt: setOf(0)}) }); share > 1.02 {
		t.Errorf("fetched %.4f", share)
	}
}

func TestBlocksAreBoundToTheirPlace(t *testing.T) {
	g := newRig(t, usual, 100*kib)
	r, other := g.record, g.shard(3)

	g.edit(0, func(shard []byte) { copy(shard[r.blockOffset(0, 1):], shard[r.blockOffset(0, 0):r.blockOffset(0, 1)]) })
	g.edit(1, func(shard []byte) { copy(shard[r.blockOffset(1, 2):], shard[r.blockOffset(0, 2):r.blockOffset(0, 3)]) })
	g.edit(2, func(shard []byte) { copy(shard[r.blockOffset(0, 3):], other[r.blockOffset(0, 3):r.blockOffset(0, 4)]) })

	g.expect(g.check(nil, Range{0, 4}), Report{Corrupt: setOf(0, 1, 2)})
	g.readAll()
}

func TestLostIsNotUnreachable(t *testing.T) {
	g := newRig(t, usual, 100*kib)

	expect := func(want, not error) {
		t.Helper()

		_, readErr := g.Read(t.Context(), g.record, 0, make([]byte, 10))
		_, report, repairErr := g.Repair(t.Context(), g.record, setOf(0))

		for _, err := range []error{readErr, repairErr} {
			if !errors.Is(err, want) || errors.Is(err, not) {
				t.Errorf("want %v, got %v", want, err)
			}
		}

		for _, lost := range [][]Range{report.Lost, g.checkFull().Lost} {
			if errors.Is(want, ErrLost) != (len(lost) == 1 && lost[0] == Range{0, len(g.data)}) {
				t.Errorf("with %v, the lost bytes are %v", want, lost)
			}
		}
	}

	g.remove(0, 1)
	g.faults[2].Before(faults.Fail(faults.ErrInjected))
	expect(cloudio.ErrUnreachable, ErrLost)

	g.remove(3)
	expect(ErrLost, cloudio.ErrUnreachable)
}

func TestReadVerifiedGetsPastWrongCoding(t *testing.T) {
	for _, p := range []Params{usual, DefaultParams(coding.RS, 3, 2)} {
		g := newRig(t, p, 200*kib)
		g.miscode(0, Range{0, g.record.Rows()})

		buf, want := make([]byte, 50*kib), g.data[100:][:50*kib]
		if _, err := g.Read(t.Context(), g.record, 100, buf); err != nil || bytes.Equal(buf, want) {
			t.Fatalf("the tags should have passed wrong bytes: %v", err)
		}

		report, err := g.ReadVerified(t.Context(), g.record, 100, buf, func(b []byte) bool { return bytes.Equal(b, want) })
		must(t, err)
		g.expect(report, Report{Corrupt: setOf(0)})

		if _, err = g.ReadVerified(t.Context(), g.record, 100, buf, func([]byte) bool { return false }); !errors.Is(err, ErrLost) {
			t.Errorf("with nothing accepted, got %v", err)
		}
	}
}

func TestReadVerifiedSalvagesWhenNoSubsetIsRight(t *testing.T) {
	g := newRig(t, usual, mib)
	for server := range 4 {
		g.miscode(server, Range{server, server + 1})
	}

	buf := make([]byte, mib)
	report, err := g.ReadVerified(t.Context(), g.record, 0, buf, func(b []byte) bool { return bytes.Equal(b, g.data) })
	must(t, err)
	g.expect(report, Report{Corrupt: setOf(0, 1, 2, 3)})
}

func delay(d time.Duration) faults.Hook {
	return func(ctx context.Context, _ faults.Op, _ string) error {
		select {
		case <-time.After(d):
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// timed measures on the fake clock of a synctest bubble.
func timed(work func()) time.Duration {
	start := time.Now()
	work()

	return time.Since(start)
}

func TestAHungServerCostsASecondOnce(t *testing.T) {
	for _, p := range []Params{usual, DefaultParams(coding.RS, 2, 1)} {
		synctest.Test(t, func(t *testing.T) {
			g := newRig(t, p, 100*kib)
			g.faults[0].Before(faults.Hang())

			var report Report
			if took := timed(func() { report = g.readAll() }); took > time.Second || report.Slow != setOf(0) {
				t.Errorf("the first read took %v, and found %v slow", took, report.Slow.Numbers())
			}

			if took := timed(func() { g.readAll() }); took > 0 {
				t.Errorf("the second read took %v", took)
			}
		})
	}
}

func TestAHungServerDoesNotHoldUpASalvage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newRig(t, usual, mib)
		g.editAll(func(_ int, shard []byte) { g.destroy(shard[g.record.blockOffset(0, 3):][:100]) })
		g.editAll(func(_ int, shard []byte) { g.destroy(shard[g.record.blockOffset(1, 3):][:100]) })
		g.faults[0].Before(faults.Hang())

		if took := timed(func() { g.readAll() }); took > time.Second {
			t.Errorf("took %v", took)
		}
	})
}

func TestASlowServerIsAwaitedWhenItIsNeeded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newRig(t, usual, 100*kib)
		g.faults[0].Before(delay(time.Minute))
		g.remove(2)
		g.edit(3, g.destroy)
		g.readAll()

		g.remove(3)
		g.restart()
		g.readAll()
	})
}

func TestUniformlySlowServersAreNotHedged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newRig(t, usual, mib)
		for server, store := range g.faults {
			store.Before(delay(4*time.Second + time.Duration(server)*400*time.Millisecond))
		}

		before := g.meter.Usage().Requests
		for range 5 {
			g.readAll()
		}

		if requests := g.meter.Usage().Requests - before; requests != 5*4 {
			t.Errorf("five reads took %d requests", requests)
		}
	})
}

func TestReadsSettleOnTheFastestServers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newRig(t, usual, 100*kib)
		g.faults[0].Before(delay(300 * time.Millisecond))
		g.faults[2].Before(delay(300 * time.Millisecond))
		g.readAll()
		g.readAll()

		if took := timed(func() { g.readAll() }); took > 0 {
			t.Errorf("the third read took %v", took)
		}
	})
}

func TestCancellationIsNotDamage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newRig(t, usual, 100*kib)
		for _, store := range g.faults {
			store.Before(faults.Hang())
		}

		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()

		var errs [5]error

		_, errs[0] = g.Read(ctx, g.record, 0, make([]byte, 10))
		_, errs[1] = g.Check(ctx, g.record, []Range{{0, 1}}, nil)
		_, errs[2] = g.CheckFull(ctx, g.record)
		_, _, errs[3] = g.Repair(ctx, g.record, setOf(0))
		_, errs[4] = g.Upload(ctx, NewID(), usual, g.data)

		for i, err := range errs {
			if !errors.Is(err, context.DeadlineExceeded) {
				t.Errorf("operation %d: got %v", i, err)
			}
		}
	})
}
