// Package scrub is what an open archive does unasked, all within one daily budget: the idle-time
// checker, the watch on the servers' states, and a follower's search for new commits.
package scrub

import (
	"cmp"
	"context"
	"errors"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/base/sched"
	"github.com/fmsrfs/fmsrfs/internal/engine/check"
	"github.com/fmsrfs/fmsrfs/internal/engine/evidence"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/engine/locks"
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

	// A repair is tried at most this often, and less often after each one that leaves work.
	repairInterval = time.Minute

	// Asking a server how the log stands takes about this many requests.
	surveyRequests = 6
)

// Status is how far the checker is; see archive.CheckerStatus.
type Status struct {
	Enabled                   bool
	Coverage                  float64
	Unchecked                 int64
	SweepStarted, LastSweep   time.Time
	BytesToday, RequestsToday int64
	UnseenSeconds             int64
}

// checkerPlace is what the checker remembers over restarts.
type checkerPlace struct {
	Sweep     pass      `json:"sweep"`
	Aimed     pass      `json:"aimed"`
	LastRound time.Time `json:"last_round"`

	// LastSweep is the first release's, whose sweeps went by ID.
	LastSweep time.Time `json:"last_sweep,omitzero"`
}

// Parts are what a Checker works on.
type Parts struct {
	Settings    config.Check
	Budget      *Budget
	Activity    *tree.Activity
	Maintenance sched.Turn

	Examiner check.Examiner
	Comparer evidence.Comparer
	Assessor *evidence.Assessor
	Repairer *repair.Repairer
	Locks    *locks.Keeper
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
	note    local.Note[checkerPlace]
	enabled atomic.Bool

	// These belong to whoever calls Step.
	now        time.Time
	nextLocks  time.Time
	lastRepair attempt

	mu    sync.Mutex // guards place
	place checkerPlace
}

// NewChecker returns a Checker that is not running yet.
func NewChecker(parts Parts) (c *Checker, err error) {
	c = &Checker{Parts: parts, note: local.NoteOf[checkerPlace](parts.Comparer.Index, "checker")}
	c.place, err = c.note.Get()
	return c, err
}

// Status returns how far the checker is in an archive.
func (c *Checker) Status(size check.Census) Status {
	place, spent := c.current(), c.Budget.at(c.Now()).Spent
	p := place.Sweep

	s := Status{
		Enabled: c.enabled.Load(), Coverage: p.coverage() * (1 - float64(p.Unchecked)/float64(max(p.Done, 1))), Unchecked: p.Unchecked,
		SweepStarted: p.Started, LastSweep: cmp.Or(p.Finished, place.LastSweep), BytesToday: spent.BytesRead + spent.BytesWritten, RequestsToday: spent.Requests,
	}
	if c.Settings.Every > 0 {
		s.UnseenSeconds = int64(math.Ceil(c.unseenFor(place, c.load(size.Segments, size.StoredBytes)).Seconds()))
	}
	return s
}

func (c *Checker) current() checkerPlace {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.place
}

func (c *Checker) edit(change func(*checkerPlace)) error {
	c.mu.Lock()
	change(&c.place)
	c.mu.Unlock()

	return errors.Join(c.note.Set(c.current()), c.Budget.save(c.now))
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
	c.now = c.Now().Add(later)
	ctx = c.Budget.charging(ctx)
	return errors.Join(c.extendLocks(ctx), c.check(ctx, later))
}

// extendLocks comes first, and does not wait for the user to leave.
func (c *Checker) extendLocks(ctx context.Context) error {
	if (c.now.Before(c.nextLocks) && c.nextLocks.Sub(c.now) <= time.Hour) || c.Locks.Due() == 0 {
		return nil
	}

	err := c.Locks.Extend(ctx, func(requests int64) error { return c.afford(0, requests) })
	if err != nil {
		shortest := time.Hour
		for _, server := range c.Locks.Due().Indexes() {
			shortest = min(shortest, c.Comparer.Pool.Servers[server].Lock()/10)
		}
		c.nextLocks = c.now.Add(shortest)
	}
	return errors.Join(err, c.Budget.save(c.now))
}

func (c *Checker) check(ctx context.Context, later time.Duration) (err error) {
	now := c.now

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

	if n := int64(c.Comparer.Pool.All().Len()); c.afford(n*integrity.BlockSize, surveyRequests*n) != nil {
		return nil
	}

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

func (c *Checker) afford(bytes, requests int64) error { return c.Budget.afford(c.now, bytes, requests) }

// survey returns the servers that answer. It counts the probes' bytes itself: probes are
// shared, so they run outside the caller's context.
func (c *Checker) survey(ctx context.Context) (segment.ServerSet, error) {
	const descriptorSize = 256
	c.Budget.meter.Add(cloudio.Usage{BytesRead: int64(c.Comparer.Pool.All().Len()) * descriptorSize})

	_, usable := c.Comparer.Pool.Probe(ctx)
	return c.Comparer.Survey(ctx, usable, false)
}
