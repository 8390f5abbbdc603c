package archive

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/engine/check"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

// idleAt runs the checker as if this much time had passed without the user.
func (r *rig) idleAt(later time.Duration) cloudio.Usage {
	r.t.Helper()
	return r.traffic(func() { must(r.t, r.scrubber.Step(r.ctx, later)) })
}

func (r *rig) repairs() (count int) {
	for _, event := range r.status().Events {
		if event.Kind == ledger.RepairEvent {
			count++
		}
	}
	return count
}

func TestTheCheckerHealsInTheBackground(t *testing.T) {
	r := newRigOn(t, InitOptions{URLs: directories(t, 4)}, Options{Checker: true, IdleAfter: time.Millisecond, CheckEvery: 50 * time.Millisecond})
	r.storeAll("f", 1, 100*kib)
	r.alter(r.objects(3, segment.Dir), flipMiddle)

	testenv.Eventually(t, "a repair", func() bool { return r.repairs() > 0 })
	r.healthy()
}

func TestTheCheckerWaitsForIdlenessAndYields(t *testing.T) {
	r := newRig(t)
	want := r.storeAll("f", 1, 100*kib)
	r.verify(want)

	if usage := r.idleAt(r.settings.Check.IdleAfter / 2); usage.Requests > 0 {
		t.Errorf("it made %d requests while files were in use", usage.Requests)
	}

	// Every server hangs, so only the user's return can end this step.
	for _, store := range r.faults {
		store.Before(faults.Only(faults.Get, segment.Dir, func(ctx context.Context, op faults.Op, name string) error {
			_, err := r.read("f0")
			return errors.Join(err, faults.Hang()(ctx, op, name))
		}))
	}
	wantError(t, r.scrubber.Step(r.ctx, time.Hour), context.Canceled)
}

func TestTheSweepCoversEverythingInItsPeriodOverRestarts(t *testing.T) {
	const period = 10 * units.Day
	r := newSmallRig(t)
	r.storeAll("f", 24, 70*kib)

	r.configure(func(c *config.Config) {
		c.Check.Every, c.Check.SweepPeriod, c.Check.RepairThreshold = units.Day, period, 0
	})
	r.alter(r.objects(1, segment.Dir), func(shard []byte) { shard[0] ^= 1 }) // no sample reads a header

	for day := units.Day; day <= period; day += units.Day + time.Minute {
		r.idleAt(day)
		if found := r.status().Servers[0].DamagedShards; day == units.Day && (found == 0 || found > 16) {
			t.Errorf("the first day swept %d of 24 segments", found)
		}
		r.reopen()
	}

	status := r.status()
	if status.Servers[0].DamagedShards != 24 || status.Checker.LastSweep.IsZero() || r.repairs() > 0 {
		t.Errorf("after the period: %+v, %+v", status.Servers[0], status.Checker)
	}
}

func TestSamplesFindDamageBehindTheSweep(t *testing.T) {
	r := newSmallRig(t)
	r.storeAll("f", 8, 70*kib)
	r.idleAt(units.Day)

	swept, err := r.state.Spool.Segment(r.firstSegment())
	must(t, err)
	r.alter([]string{filepath.Join(r.urls[1], swept.ShardName(1))}, invert)

	r.idleAt(2 * units.Day)
	if r.repairs() != 1 {
		t.Error("damage in a swept segment was not repaired")
	}
}

func TestTheCheckerKeepsItsDailyBudget(t *testing.T) {
	for name, limit := range map[string]config.Check{
		"bytes":    {DailyBytes: 2 * mib, DailyRequests: 1 << 30},
		"requests": {DailyBytes: 1 << 40, DailyRequests: 200},
	} {
		t.Run(name, func(t *testing.T) {
			r := newSmallRig(t)
			r.storeAll("f", 12, 70*kib)
			r.configure(func(c *config.Config) {
				c.Check.Every, c.Check.DailyBytes, c.Check.DailyRequests = time.Minute, limit.DailyBytes, limit.DailyRequests
			})

			var day cloudio.Meter
			for hour := range 20 {
				day.Add(r.idleAt(time.Duration(hour+1) * time.Hour))
				if hour == 10 {
					r.reopen()
				}
			}

			if spent := day.Usage(); spent.BytesRead == 0 || spent.BytesRead > limit.DailyBytes || spent.Requests > limit.DailyRequests {
				t.Errorf("spent %+v in a day", spent)
			}
			if r.idleAt(2*units.Day).BytesRead < 64*kib {
				t.Error("the next day has no budget")
			}
		})
	}
}

func TestDamageMetByAReadIsRepaired(t *testing.T) {
	r := newRig(t)
	want := r.storeAll("f", 1, mib)
	r.idleAt(time.Hour)

	// A read uses two servers, so it meets one of these.
	for server := 1; server <= 3; server++ {
		r.alter(r.objects(server, segment.Dir), func(shard []byte) { shard[server*50*kib] ^= 1 })
	}
	r.reopen()
	r.verify(want)

	r.idleAt(time.Hour + time.Minute) // no round is due
	if r.repairs() != 1 {
		t.Errorf("status: %+v", r.status().Servers)
	}
}

func TestTheCheckerLeavesAbsentServersAlone(t *testing.T) {
	r := newSmallRig(t)
	r.storeAll("f", 3, 70*kib)

	var written int64
	for day := range time.Duration(6) {
		switch day % 3 {
		case 0:
			r.takeDown(2)
		case 1:
			r.bringBack()
			must(t, errors.Join(os.Rename(r.urls[1], r.urls[1]+".unplugged"), os.Mkdir(r.urls[1], 0o700)))
		case 2:
			must(t, errors.Join(os.Remove(r.urls[1]), os.Rename(r.urls[1]+".unplugged", r.urls[1])))
		}
		written += r.idleAt((day + 1) * units.Day).BytesWritten
	}

	if written > 0 || r.status().CanLose != 2 {
		t.Errorf("wrote %d bytes; status: %+v", written, r.status().Servers)
	}
}

func TestDamageThatPassesIsNotRepaired(t *testing.T) {
	r := newRig(t)
	r.storeAll("f", 1, 70*kib)

	r.alter(r.objects(1, segment.Dir), invert)
	r.wantBad(CheckOptions{}, ErrDegraded, 1)
	r.alter(r.objects(1, segment.Dir), invert)

	r.idleAt(time.Hour)
	if r.repairs() > 0 || r.status().CanLose != 2 {
		t.Errorf("status: %+v", r.status())
	}
}

func TestTheCheckerCompletesDegradedWrites(t *testing.T) {
	r := newRig(t)
	r.configure(func(c *config.Config) { c.Check.RepairThreshold = 0 })
	r.takeDown(4)
	r.store("f", kib)
	_, err := r.Sync(r.ctx)
	wantError(t, err, ErrDegraded)

	r.bringBack()
	r.idleAt(time.Hour)
	r.healthy()
}

func TestTheStateCommandRunsOnceForEachChange(t *testing.T) {
	r := newRig(t)
	log := filepath.Join(t.TempDir(), "log")
	r.configure(func(c *config.Config) {
		c.OnStateChange = `echo "$FMSRFS_SERVER $FMSRFS_PREVIOUS_STATE $FMSRFS_STATE" >>` + log
	})

	r.wipe(3)
	for range 2 {
		r.status()
		r.reopen()
	}
	r.repair(3)
	r.reopen()

	text, err := os.ReadFile(log)
	if lines := string(text); err != nil || !strings.HasPrefix(lines, "3 ok blank\n3 blank ") || !strings.HasSuffix(lines, " ok\n") {
		t.Errorf("the command saw %q, %v", text, err)
	}
}

// firstSegment is where a sweep begins.
func (r *rig) firstSegment() (first segment.ID) {
	must(r.t, r.state.Spool.EachSegment(segment.ID{}, func(record segment.Record) error {
		first = record.ID
		return local.ErrStop
	}))
	return first
}

func TestTheCheckerFinishesARepairThatTakesSeveralBudgets(t *testing.T) {
	r := newSmallRig(t)
	r.storeAll("f", 24, 70*kib)
	r.configure(func(c *config.Config) {
		c.Check.DailyBytes, c.Check.Every, c.Check.SweepPeriod = 900*kib, 300*units.Day, 3000*units.Day
	})
	r.idleAt(time.Hour)

	r.wipe(2)
	must(t, r.remote.Pool.Servers[1].Here().Enlist(r.ctx))
	r.status()

	for day := range time.Duration(12) {
		if r.idleAt(2 * (day + 1) * units.Day); day == 0 && r.status().Servers[1].State == "ok" {
			t.Fatal("one day's budget was enough")
		}
	}
	if server := r.status().Servers[1]; server.State != "ok" {
		t.Errorf("status: %+v", server)
	}
}

func TestARoundHasTheDefaultConfidence(t *testing.T) {
	if want := segment.SamplesFor(check.DefaultConfidence, check.DefaultDamage); config.RoundRows != want {
		t.Errorf("a round draws %d rows, want %d", config.RoundRows, want)
	}
}

func TestATightBudgetIsSpentAlikeWithEitherCode(t *testing.T) {
	spent := func(code string) int64 {
		r := newRigOn(t, InitOptions{URLs: directories(t, 6), Need: 2, Code: code}, Options{})
		r.storeAll("f", 1, 4*mib)
		r.configure(func(c *config.Config) { c.Check.DailyBytes = 4 * mib })

		return r.idleAt(time.Hour).BytesRead // the sweep cannot afford the segment, so this is the sample
	}

	if fmsr, rs := spent("fmsr"), spent("rs"); fmsr == 0 || rs < fmsr*2/3 {
		t.Errorf("the sample read %d bytes with FMSR, and %d with rs", fmsr, rs)
	}
}
