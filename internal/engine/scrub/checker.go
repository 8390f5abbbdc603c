// Package scrub is what an open archive does unasked: the idle-time checker, and the watch
// on the servers' states.
package scrub

import (
	"context"
	"encoding/binary"
	"errors"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/base/sched"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/engine/check"
	"github.com/fmsrfs/fmsrfs/internal/engine/evidence"
	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/engine/repair"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

const (
	// The checker looks for work between these bounds, by its settings.
	minCheckerTick = 20 * time.Millisecond
	maxCheckerTick = 5 * time.Second

	// A repair is tried at most this often.
	repairInterval = time.Minute

	// Asking a server how the log stands takes about this many requests.
	surveyRequests = 6
)

var errOverBudget = errors.New("today's budget is spent")

// Status is how far the checker is; see archive.CheckerStatus.
type Status struct {
	Enabled                   bool
	Coverage                  float64
	SweepStarted, LastSweep   time.Time
	BytesToday, RequestsToday int64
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

// Parts are what a Checker works on.
type Parts struct {
	Settings    config.Check
	Activity    *tree.Activity
	Maintenance sched.Turn

	Examiner check.Examiner
	Comparer evidence.Comparer
	Assessor *evidence.Assessor
	Repairer *repair.Repairer
	Events   *ledger.Events
	Logger   logrus.FieldLogger

	// MergeForks takes in the files of other lines of commits.
	MergeForks func(context.Context) error
	// Now reads the wall clock.
	Now func() time.Time
}

// Checker checks and repairs while the user is away. Each round sweeps on, so that
// every row is read within the period, and then samples afresh, so that rows
// already swept are no safe place for damage.
type Checker struct {
	Parts
	note       local.Note[checkerPlace]
	enabled    atomic.Bool
	nextRepair time.Time

	mu    sync.Mutex // guards the fields below
	place checkerPlace
	meter *cloudio.Meter // traffic that is not in place yet
}

// NewChecker returns a Checker that is not running yet.
func NewChecker(parts Parts) (c *Checker, err error) {
	c = &Checker{Parts: parts, note: local.NoteOf[checkerPlace](parts.Comparer.Index, "checker"), meter: new(cloudio.Meter)}
	c.place, err = c.note.Get()
	return c, err
}

// Status returns how far the checker is.
func (c *Checker) Status() Status {
	p := c.current()
	if c.Now().Sub(p.DayStarted) >= units.Day {
		p.Spent = cloudio.Usage{}
	}

	return Status{
		Enabled: c.enabled.Load(), Coverage: p.coverage(), SweepStarted: p.SweepStarted, LastSweep: p.LastSweep,
		BytesToday: p.Spent.BytesRead + p.Spent.BytesWritten, RequestsToday: p.Spent.Requests,
	}
}

func (c *Checker) current() checkerPlace {
	c.mu.Lock()
	defer c.mu.Unlock()

	p, running := c.place, c.meter.Usage()
	p.Spent.BytesRead += running.BytesRead
	p.Spent.BytesWritten += running.BytesWritten
	p.Spent.Requests += running.Requests
	return p
}

func (c *Checker) edit(change func(*checkerPlace)) error {
	c.mu.Lock()
	change(&c.place)
	c.mu.Unlock()

	return c.note.Set(c.current())
}

// Enable says that Run will be called.
func (c *Checker) Enable() { c.enabled.Store(true) }

// Run checks until ctx ends.
func (c *Checker) Run(ctx context.Context) {
	ticker := time.NewTicker(min(max(min(c.Settings.IdleAfter, c.Settings.Every)/4, minCheckerTick), maxCheckerTick))
	defer ticker.Stop()

	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			if err := c.Step(ctx, 0); err != nil && !errors.Is(err, context.Canceled) {
				c.Logger.WithError(err).Warn("the idle-time checker stopped short, and tries again later")
			}
		}
	}
}

// Step does what is due, unless the user is busy, and stops when the user returns. It acts
// as if some more time had passed.
func (c *Checker) Step(ctx context.Context, later time.Duration) error {
	now := c.Now().Add(later)

	// A clock that was set back must not put the work off.
	last := c.current().LastRound
	roundDue := now.Sub(last) >= c.Settings.Every || last.After(now)
	repairDue := c.repairIsDue(ctx, now)
	if (!roundDue && !repairDue) || c.Comparer.Superseded() {
		return nil
	}

	ctx, stop := c.Activity.UntilTouched(ctx)
	defer stop()

	if time.Since(c.Activity.Last())+later < c.Settings.IdleAfter || !c.Maintenance.TryTake() {
		return nil
	}
	defer c.Maintenance.Give()

	err := c.startDay(now)
	if err != nil {
		return err
	}
	if n := int64(len(c.Comparer.Pool.Servers)); c.afford(n*integrity.BlockSize, surveyRequests*n) != nil {
		return nil
	}

	ctx = cloudio.WithMeter(ctx, c.meter)
	if roundDue {
		err = c.round(ctx, now)
	} else {
		err = c.repair(ctx, now)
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

func (c *Checker) startDay(now time.Time) error {
	if started := c.current().DayStarted; now.Sub(started) < units.Day && !started.After(now) {
		return nil
	}
	return c.edit(func(p *checkerPlace) { p.DayStarted, p.Spent, c.meter = now, cloudio.Usage{}, new(cloudio.Meter) })
}

// left returns what remains of a share of today's budget.
func (c *Checker) left(share float64) (bytes, requests int64) {
	spent := c.current().Spent
	return int64(share*float64(c.Settings.DailyBytes)) - spent.BytesRead - spent.BytesWritten,
		int64(share*float64(c.Settings.DailyRequests)) - spent.Requests
}

func (c *Checker) afford(bytes, requests int64) error {
	if bytesLeft, requestsLeft := c.left(1); bytes > bytesLeft || requests > requestsLeft {
		return errOverBudget
	}
	return nil
}

// survey returns the servers that answer. It counts the probes' requests itself: probes are
// shared, so they run outside the caller's context and its meter.
func (c *Checker) survey(ctx context.Context) (segment.ServerSet, error) {
	const descriptorSize = 256

	n := int64(c.Comparer.Shape.Servers)
	c.meter.Add(cloudio.Usage{BytesRead: n * descriptorSize, Requests: n})

	_, usable := c.Comparer.Pool.Probe(ctx)
	return c.Comparer.Survey(ctx, usable, false)
}

func (c *Checker) repairIsDue(ctx context.Context, now time.Time) bool {
	if c.Comparer.Spool.Refusal() != nil || (now.Before(c.nextRepair) && c.nextRepair.Sub(now) <= repairInterval) {
		return false
	}

	verdict, err := c.Assessor.Verdict(ctx, evidence.Scope{ServersOnly: true})
	return err == nil && (verdict.Bad&c.Comparer.Pool.Usable() != 0 || verdict.Bad&c.Comparer.Ledger.Wanting() != 0 || verdict.Evidence.Forks > 0)
}

// repair completes degraded writes, and rebuilds on the servers whose damage has reached the
// threshold. Those that are blank or unreachable are left to the user.
func (c *Checker) repair(ctx context.Context, now time.Time) error {
	defer func() {
		if ctx.Err() == nil {
			c.nextRepair = now.Add(min(repairInterval, c.Settings.Every))
		}
	}()

	answered, err := c.survey(ctx)
	if err != nil || answered.Len() <= c.Comparer.Shape.Need {
		return err
	}
	if err := c.MergeForks(ctx); err != nil {
		return err
	}

	known, err := c.Assessor.Evidence(ctx, evidence.Scope{ServersOnly: true})
	if err != nil {
		return err
	}

	plan := repair.Plan{Complete: answered, Confirm: answered}
	for _, server := range answered.Indexes() {
		facts, threshold := known.Servers[server], int64(c.Settings.RepairThreshold)
		if threshold > 0 && (facts.BadShards >= threshold || facts.Answer == health.DescriptorDamaged) {
			plan.Rebuild = plan.Rebuild.With(server)
		}
	}

	// At worst a repair reads every shard to confirm the damage, and again to rebuild it.
	plan.Afford = func(record segment.Record) error {
		servers := int64(record.Params.Servers)
		return c.afford(record.ShardSize()*(2*servers+1), 2*servers*servers)
	}

	_, err = c.Repairer.Repair(ctx, plan)
	return err
}
