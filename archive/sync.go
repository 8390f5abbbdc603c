package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/progress"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	flushInterval = 500 * time.Millisecond
	// idleFile is how long writes stay in the buffer of a file that is left open.
	idleFile = 5 * time.Second

	maintenancePatience = 5 * time.Second
)

// SyncResult says how far the servers are.
type SyncResult struct {
	Commit       uint64 `json:"commit"`
	PendingBytes int64  `json:"pending_bytes"`
	BadServers   []int  `json:"bad_servers"`
}

// Sync waits until all closed files and all changes of names are on the servers.
// It fails with ErrDegraded if they are there, but not on all. If too few servers
// take them, they stay in the spool: Sync then says why after one fresh attempt,
// or keeps trying if ctx has a deadline. ErrLost means that the local disk spoilt
// a file in the spool.
func (a *Archive) Sync(ctx context.Context) (SyncResult, error) {
	if a.identity.follows() {
		err := a.catchUp(ctx)
		return SyncResult{Commit: a.index.Head().Number}, err
	}

	a.pool.Retry()
	_, usable := a.pool.Probe(ctx)

	err := a.tree.FlushIdle(ctx, time.Now())
	if flushErr := a.flush(ctx); flushErr != nil || err != nil {
		return a.syncResult(0), a.stillPending(cmp.Or(flushErr, err))
	}

	if usable.Len() > a.identity.Shape.Need && !a.ReadOnly() {
		err = a.completeWrites(ctx, usable)
		a.pool.Forgive(usable &^ a.ledger.Summary().Servers())
	}

	if err := errors.Join(a.spoiltFiles(ctx), a.tree.TakeUnheard()); err != nil {
		return a.syncResult(0), err
	}
	if errors.Is(err, ErrReadOnly) || a.ReadOnly() {
		return a.leftToSuccessor()
	}

	statuses := a.serverStatuses()
	bad := badAmong(statuses)
	if bad == 0 {
		return a.syncResult(0), err
	}
	return a.syncResult(bad), degraded(statuses, bad)
}

// leftToSuccessor ends a Sync in a home that has nothing pending, and can no longer
// give the servers what they lack.
func (a *Archive) leftToSuccessor() (SyncResult, error) {
	bad := a.ledger.Summary().Servers()
	if bad == 0 {
		return a.syncResult(0), nil
	}
	return a.syncResult(bad), fmt.Errorf("%w: not every server had its share when another home took over writing; run `fmsrfs sync` there", ErrDegraded)
}

func (a *Archive) syncResult(bad segment.ServerSet) SyncResult {
	return SyncResult{Commit: a.committer.sent.Load(), PendingBytes: a.spool.Pending(), BadServers: bad.Numbers()}
}

// stillPending explains a failed Sync. Its cause must not pass for lost data or
// for a write that is merely degraded.
func (a *Archive) stillPending(cause error) error {
	if stalled := a.spool.Stalled(); errors.Is(cause, context.DeadlineExceeded) && stalled != nil {
		cause = errorOf(cause, "timed out: %v", stalled)
	} else if errors.Is(cause, context.DeadlineExceeded) {
		cause = errorOf(cause, "timed out")
	}
	if errors.Is(cause, ErrReadOnly) {
		return cause
	}
	return fmt.Errorf("%s not uploaded, and stays in the spool for the next try: %w", units.FormatSize(a.spool.Pending()), cause)
}

// completeWrites gives servers that are back what they missed.
func (a *Archive) completeWrites(ctx context.Context, usable segment.ServerSet) error {
	if err := a.committer.confirm(ctx); err != nil {
		return err
	}
	if err := cmp.Or(a.publishLosses(), a.flush(ctx), a.committer.announceServers(ctx)); err != nil {
		return err
	}

	if err := a.completing.Take(ctx); err != nil {
		return err
	}
	defer a.completing.Give()

	if a.ledger.Summary().Servers()&usable == 0 {
		return nil
	}

	// The idle-time checker makes way. A check or repair may run for hours, and
	// until it ends the write stays degraded.
	a.tree.Activity.Touch()
	waiting, cancel := context.WithTimeout(ctx, maintenancePatience)
	defer cancel()

	if a.maintenance.Take(waiting) != nil {
		return ctx.Err()
	}
	defer a.maintenance.Give()

	_, err := a.mend(ctx, mending{unwritten: usable})
	return err
}

// flush waits until every update so far is committed.
func (a *Archive) flush(ctx context.Context) error {
	last, err := a.spool.Cut()
	if err != nil {
		return err
	}

	_, patient := ctx.Deadline()
	total := a.spool.Pending()
	stale := a.uploader.hurry()

	for {
		closed, changed := a.spool.Closed(0, 1)
		if len(closed) == 0 || closed[0].Number > last {
			return nil
		}
		if err := a.spool.Refusal(); err != nil {
			return err
		}

		// An attempt that began before this call may have missed a server's return.
		if attempt, err := a.uploader.failed(); err != nil && attempt <= stale {
			a.uploader.hurry()
		} else if err != nil && !patient {
			return err
		}
		progress.Report(ctx, progress.Update{Stage: "upload", Done: max(total-a.spool.Pending(), 0), Total: total, Bytes: true})

		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// flushQuietly sends on what nobody syncs.
func (a *Archive) flushQuietly(ctx context.Context) {
	ticker := time.NewTicker(flushInterval)
	defer ticker.Stop()

	for {
		select {
		case <-ctx.Done():
			return
		case now := <-ticker.C:
			// The next write, close or sync meets the same errors, and has a caller to tell.
			_ = a.tree.FlushIdle(ctx, now.Add(-idleFile))
			_ = a.spool.CutIfDue(now)

			// A backlog stays for long, so it is worth protecting from a power cut.
			if a.spool.Stalled() != nil && now.Sub(a.tree.Activity.Last()) > idleFile {
				_ = a.spool.Sync()
			}
		}
	}
}
