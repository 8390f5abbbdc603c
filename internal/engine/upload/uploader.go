// Package upload moves batches from the spool to the servers: it codes their segments,
// stores the shards, and has them committed in order. It knows how uploads stand, and
// slows writers down to their pace. It only ever reads the spool.
package upload

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/sched"
	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
)

const (
	// The shards of this many segments are in memory at once.
	parallelUploads = 3

	// A command that only looks is over before an old backlog starts to upload.
	startDelay = time.Second
	minRetry   = time.Second
	maxRetry   = 15 * time.Second

	// Each attempt costs requests. So the pause is also this part of a long stall, up to a limit.
	stallParts   = 40
	stalledRetry = 10 * time.Minute
)

// Parts are what an Uploader works on.
type Parts struct {
	Spool     *local.Spool
	Pool      *servers.Pool
	Cluster   *segment.Cluster
	Committer *commit.Committer
	Ledger    *ledger.Ledger
	Tokens    ledger.Tokens
	// Params returns the coding of new segments.
	Params func() segment.Params
	Sealer *blob.Sealer
	Logger logrus.FieldLogger
}

// Uploader works in attempts. An attempt runs until something fails; the next one starts
// after a pause.
type Uploader struct {
	Parts
	transit transit
	wake    chan struct{} // ends a pause
	working sched.Turn    // held by an attempt, or by whoever has stopped them
	coding  sched.Turn    // one segment at a time, which uses all cores

	mu       sync.Mutex        // guards the fields below
	uploaded map[uint64]stored // by batch, until committed, so that no attempt sends one twice
	attempt  uint64            // the running one, or the last
	cancel   func()            // ends the running attempt; nil if none runs
	stoppers int               // callers of Stop that want no attempt to run
	failure  error             // of the last attempt that ended
	stall    stall
	changed  chan struct{} // closed and replaced when failure or stall changes
}

// stall is a run of failed attempts.
type stall struct {
	cause       error
	first, last time.Time
}

// New returns an Uploader that is not running yet.
func New(parts Parts) *Uploader {
	u := &Uploader{
		Parts: parts, wake: make(chan struct{}, 1), working: sched.NewTurn(), coding: sched.NewTurn(),
		uploaded: make(map[uint64]stored), changed: make(chan struct{}),
	}
	if u.Spool.Pending() == 0 {
		u.hurry()
	}
	return u
}

// Run uploads until ctx ends.
func (u *Uploader) Run(ctx context.Context) {
	for pause := startDelay; ; {
		select {
		case <-ctx.Done():
			return
		case <-u.wake:
		case <-time.After(pause):
		}

		before := u.Committer.Sent().Number
		u.runAttempt(ctx)

		if pause = min(2*pause, max(maxRetry, min(u.stalledFor()/stallParts, stalledRetry))); u.Committer.Sent().Number > before {
			pause = minRetry
		}
	}
}

func (u *Uploader) runAttempt(ctx context.Context) {
	if u.working.Take(ctx) != nil {
		return
	}
	defer u.working.Give()

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	if !u.begin(cancel) {
		return
	}

	err := u.try(ctx)
	if ctx.Err() != nil {
		err = nil
	} else if u.Stalled() == nil && !errors.Is(err, errkind.ErrReadOnly) {
		u.Logger.WithError(err).Warn("uploads wait in the spool, and resume by themselves")
	}

	u.mu.Lock()
	u.cancel, u.failure = nil, err
	u.mu.Unlock()

	if err != nil {
		u.setStalled(err, time.Now())
	}
}

func (u *Uploader) begin(cancel func()) bool {
	u.mu.Lock()
	defer u.mu.Unlock()

	if u.stoppers > 0 {
		return false
	}
	u.attempt, u.cancel = u.attempt+1, cancel
	return true
}

// Stop ends the running attempt, and lets no other begin until resume is called. Segments
// that are stored and not committed will be sent again, since their servers may change.
func (u *Uploader) Stop(ctx context.Context) (resume func(), err error) {
	u.mu.Lock()
	if u.stoppers++; u.cancel != nil {
		u.cancel()
	}
	u.mu.Unlock()

	leave := func() {
		u.mu.Lock()
		u.stoppers--
		u.mu.Unlock()
		u.hurry()
	}
	if err := u.working.Take(ctx); err != nil {
		leave()
		return nil, err
	}

	u.mu.Lock()
	dropped := u.uploaded
	u.uploaded = make(map[uint64]stored)
	u.mu.Unlock()

	// A commit that is sealed names its segments even if it is not in the index yet.
	if u.Committer.ResumeUrgently(ctx) == nil {
		for batch, record := range dropped {
			if batch > u.Spool.Committed() {
				u.Cluster.Withdraw(ctx, record.Record)
			}
		}
	}

	return func() {
		u.working.Give()
		leave()
	}, nil
}

// hurry ends the pause between attempts, and returns the last attempt that began.
func (u *Uploader) hurry() uint64 {
	u.mu.Lock()
	defer u.mu.Unlock()

	if u.cancel == nil {
		select {
		case u.wake <- struct{}{}:
		default:
		}
	}
	return u.attempt
}

// failed returns the last attempt that has ended, a channel that is closed when the answer
// may have changed, and why the attempt ended.
func (u *Uploader) failed() (attempt uint64, changed <-chan struct{}, failure error) {
	u.mu.Lock()
	defer u.mu.Unlock()

	if u.cancel != nil {
		return u.attempt - 1, u.changed, u.failure
	}
	return u.attempt, u.changed, u.failure
}

// setStalled records why uploads have just failed, or with nil that they work.
func (u *Uploader) setStalled(cause error, now time.Time) {
	u.mu.Lock()
	defer u.mu.Unlock()

	switch {
	case cause == nil && u.stall.cause == nil:
		return
	case cause == nil || u.stall.cause == nil:
		u.stall.first = now
	}

	u.stall.cause, u.stall.last = cause, now
	close(u.changed)
	u.changed = make(chan struct{})
}

// Stalled returns why uploads fail, or nil.
func (u *Uploader) Stalled() error {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.stall.cause
}

func (u *Uploader) stalledFor() time.Duration {
	u.mu.Lock()
	defer u.mu.Unlock()

	if u.stall.cause == nil {
		return 0
	}
	return u.stall.last.Sub(u.stall.first)
}
