package archive

import (
	"context"
	"encoding/binary"
	"errors"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
)

const (
	// The checker looks for work between these bounds, by its settings.
	minCheckerTick = 20 * time.Millisecond
	maxCheckerTick = 5 * time.Second

	// Mending is tried at most this often.
	mendInterval = time.Minute
)

var errOverBudget = errors.New("today's budget is spent")

// CheckerStatus is how far the idle-time checker is.
type CheckerStatus struct {
	Enabled bool `json:"enabled"`
	// Coverage is the share of the archive that the current sweep has read.
	Coverage      float64   `json:"coverage"`
	SweepStarted  time.Time `json:"sweep_started,omitzero"`
	LastSweep     time.Time `json:"last_sweep,omitzero"`
	BytesToday    int64     `json:"bytes_today"`
	RequestsToday int64     `json:"requests_today"`
}

// checkerPlace is what the checker remembers over restarts.
type checkerPlace struct {
	// Cursor is the last segment swept. IDs are uniformly random, so it also tells
	// the share that is done.
	Cursor       segment.ID `json:"cursor"`
	SweepStarted time.Time  `json:"sweep_started"`
	LastSweep    time.Time  `json:"last_sweep"`
	LastRound    time.Time  `json:"last_round"`

	DayStarted time.Time     `json:"day_started"`
	Spent      cloudio.Usage `json:"spent"`
}

func (p checkerPlace) coverage() float64 {
	return float64(binary.BigEndian.Uint64(p.Cursor[:])) / math.MaxUint64
}

// checker checks and mends while the user is away. Each round sweeps on, so that
// every row is read within the period, and then samples afresh, so that rows
// already swept are no safe place for damage.
type checker struct {
	a        *Archive
	settings config.Check
	note     note[checkerPlace]
	enabled  atomic.Bool
	nextMend time.Time

	mu    sync.Mutex // guards the fields below
	place checkerPlace
	meter *cloudio.Meter // traffic that is not in place yet
}

func newChecker(a *Archive) (c *checker, err error) {
	c = &checker{a: a, settings: a.settings.Check, note: noteOf[checkerPlace](a.index, "checker"), meter: new(cloudio.Meter)}
	c.place, err = c.note.get()
	return c, err
}

func (c *checker) status() CheckerStatus {
	p := c.current()
	if time.Since(p.DayStarted) >= units.Day {
		p.Spent = cloudio.Usage{}
	}

	return CheckerStatus{
		Enabled: c.enabled.Load(), Coverage: p.coverage(), SweepStarted: p.SweepStarted, LastSweep: p.LastSweep,
		BytesToday: p.Spent.BytesRead + p.Spent.BytesWritten, RequestsToday: p.Spent.Requests,
	}
}

func (c *checker) current() checkerPlace {
	c.mu.Lock()
	defer c.mu.Unlock()

	p, running := c.place, c.meter.Usage()
	p.Spent.BytesRead += running.BytesRead
	p.Spent.BytesWritten += running.BytesWritten
	p.Spent.Requests += running.Requests
	return p
}

func (c *checker) edit(change func(*checkerPlace)) error {
	c.mu.Lock()
	change(&c.place)
	c.mu.Unlock()

	return c.note.set(c.current())
}

func (c *checker) run(ctx context.Context) {
	ticker := time.NewTicker(min(max(min(c.settings.IdleAfter, c.settings.Every)/4, minCheckerTick), maxCheckerTick))
	defer ticker.Stop()

	for {
		select {
		case <-ctx.Done():
			return
		case now := <-ticker.C:
			if err := c.step(ctx, now); err != nil && !errors.Is(err, context.Canceled) {
				c.a.logger.WithError(err).Warn("the idle-time checker stopped short, and tries again later")
			}
		}
	}
}

// step does what is due, unless the user is busy, and stops when the user returns.
func (c *checker) step(ctx context.Context, now time.Time) error {
	a := c.a

	// A clock that was set back must not put the work off.
	last := c.current().LastRound
	roundDue := now.Sub(last) >= c.settings.Every || last.After(now)
	mendDue := a.ledger.Summary().Servers() != 0 && !now.Before(c.nextMend) && !a.ReadOnly()
	if !roundDue && !mendDue {
		return nil
	}

	ctx, stop := a.tree.Activity.UntilTouched(ctx)
	defer stop()

	if now.Sub(a.tree.Activity.Last()) < c.settings.IdleAfter || !a.maintenance.TryTake() {
		return nil
	}
	defer a.maintenance.Give()

	err := c.startDay(now)
	if err != nil {
		return err
	}
	if n := int64(len(a.pool.Servers)); c.afford(n*integrity.BlockSize, 2*n) != nil {
		return nil
	}

	ctx = cloudio.WithMeter(ctx, c.meter)
	if roundDue {
		err = c.round(ctx, now)
	} else {
		err = c.mend(ctx, now)
	}

	if errors.Is(err, errOverBudget) {
		err = nil
	}
	return errors.Join(err, c.edit(func(p *checkerPlace) {
		if roundDue && ctx.Err() == nil {
			p.LastRound = now
		}
	}))
}

func (c *checker) startDay(now time.Time) error {
	if started := c.current().DayStarted; now.Sub(started) < units.Day && !started.After(now) {
		return nil
	}
	return c.edit(func(p *checkerPlace) { p.DayStarted, p.Spent, c.meter = now, cloudio.Usage{}, new(cloudio.Meter) })
}

// left returns what remains of a share of today's budget.
func (c *checker) left(share float64) (bytes, requests int64) {
	spent := c.current().Spent
	return int64(share*float64(c.settings.DailyBytes)) - spent.BytesRead - spent.BytesWritten,
		int64(share*float64(c.settings.DailyRequests)) - spent.Requests
}

func (c *checker) afford(bytes, requests int64) error {
	if bytesLeft, requestsLeft := c.left(1); bytes > bytesLeft || requests > requestsLeft {
		return errOverBudget
	}
	return nil
}

// probe counts its requests itself: probes are shared, so they run outside the
// caller's context and its meter.
func (c *checker) probe(ctx context.Context) ([]servers.Condition, segment.ServerSet) {
	const descriptorSize = 256

	n := int64(len(c.a.pool.Servers))
	c.meter.Add(cloudio.Usage{BytesRead: n * descriptorSize, Requests: n})
	return c.a.pool.Probe(ctx)
}

// mend completes degraded writes, and repairs servers whose damage has reached the
// threshold. Those that are blank or unreachable are left to the user.
func (c *checker) mend(ctx context.Context, now time.Time) error {
	a := c.a
	conditions, usable := c.probe(ctx)
	summary := a.ledger.Summary()

	what := mending{unwritten: usable, confirm: true}
	for _, server := range usable.Indexes() {
		threshold := int64(c.settings.RepairThreshold)
		worn := summary.Shards[server] >= threshold || conditions[server].State == servers.Damaged

		if summary.Flags[server].Rebuilding || (threshold > 0 && worn) {
			what.damaged = what.damaged.With(server)
		}
	}

	// At worst a repair reads every shard to confirm the damage, and again to mend it.
	what.afford = func(record segment.Record) error {
		servers := int64(record.Params.Servers)
		return c.afford(record.ShardSize()*(2*servers+1), 2*servers*servers)
	}

	var err error
	if summary.Servers()&usable != 0 && usable.Len() > a.identity.Shape.Need {
		if _, err = a.mend(ctx, what); err == nil {
			a.pool.Forgive(usable &^ a.ledger.Summary().Servers())
		}
	}
	if ctx.Err() == nil {
		c.nextMend = now.Add(min(mendInterval, c.settings.Every))
	}
	return err
}
