package scrub

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/local"
)

var errOverBudget = errors.New("today's budget is spent")

// day is what a Budget remembers over restarts.
type day struct {
	Started time.Time     `json:"started"`
	Spent   cloudio.Usage `json:"spent"`
	// Sketched is what agents have read for aimed checks.
	Sketched int64 `json:"sketched"`
}

// Budget bounds the traffic of all that an open archive does unasked. It is safe for concurrent use.
type Budget struct {
	settings config.Check
	// steady is the requests that watching and following take in a day. The checker leaves them those.
	steady float64
	now    func() time.Time
	note   local.Note[day]
	meter  cloudio.Meter

	mu sync.Mutex // guards today
	// today has what was spent without what the meter shows. That can be negative.
	today day
}

// NewBudget returns the budget of a home. now reads the wall clock.
func NewBudget(gate *commit.Gate, settings config.Check, now func() time.Time) (b *Budget, err error) {
	follows := gate.Identity().Follows()
	settings = settings.For(follows)

	b = &Budget{settings: settings, steady: settings.SteadyRequests(gate.Pool.All().Len(), follows), now: now, note: local.NoteOf[day](gate.Index, "budget")}
	b.today, err = b.note.Get()
	return b, err
}

// charging returns a context whose traffic counts.
func (b *Budget) charging(ctx context.Context) context.Context {
	return cloudio.WithMeter(ctx, &b.meter)
}

// at returns the day that holds a moment, which begins then if the last one is over.
func (b *Budget) at(now time.Time) day {
	b.mu.Lock()
	defer b.mu.Unlock()

	if age := now.Sub(b.today.Started); age >= units.Day || age <= -units.Day {
		b.today = day{Started: now, Spent: plus(cloudio.Usage{}, b.meter.Usage(), -1)}
	}
	return day{b.today.Started, plus(b.today.Spent, b.meter.Usage(), 1), b.today.Sketched}
}

func plus(a, b cloudio.Usage, times int64) cloudio.Usage {
	return cloudio.Usage{
		BytesRead: a.BytesRead + times*b.BytesRead, BytesWritten: a.BytesWritten + times*b.BytesWritten, Requests: a.Requests + times*b.Requests,
	}
}

func (b *Budget) save(now time.Time) error { return b.note.Set(b.at(now)) }

// left returns what remains of a share of the day's budget for the checker.
func (b *Budget) left(now time.Time, share float64) (bytes, requests int64) {
	today := b.at(now)
	ahead := min(1, 1-float64(now.Sub(today.Started))/float64(units.Day))
	limit := float64(b.settings.DailyRequests)

	return int64(share*float64(b.settings.DailyBytes)) - today.Spent.BytesRead - today.Spent.BytesWritten,
		int64(min(share*limit, limit-ahead*b.steady)) - today.Spent.Requests
}

// afford is for the checker.
func (b *Budget) afford(now time.Time, bytes, requests int64) error {
	if bytesLeft, requestsLeft := b.left(now, 1); bytes > bytesLeft || requests > requestsLeft {
		return errOverBudget
	}
	return nil
}

// sketch books what agents are about to read, if the day has that much left.
func (b *Budget) sketch(now time.Time, bytes int64) error {
	if b.at(now).Sketched+bytes > b.settings.DailySketchBytes {
		return errOverBudget
	}

	b.mu.Lock()
	defer b.mu.Unlock()
	b.today.Sketched += bytes
	return nil
}

// spend does some steady work, if the day has that many requests left, and returns its traffic.
func (b *Budget) spend(ctx context.Context, requests int64, work func(context.Context)) cloudio.Usage {
	var meter cloudio.Meter
	if b.at(b.now()).Spent.Requests+requests <= b.settings.DailyRequests {
		work(cloudio.WithMeter(b.charging(ctx), &meter))
		_ = b.save(b.now()) // the next save has it too
	}
	return meter.Usage()
}
