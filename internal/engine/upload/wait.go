package upload

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/progress"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/local"
)

// stallGrace is how long uploads must have kept failing before a writer that
// needs room gets ENOSPC. A hiccup then only slows a large copy down.
const stallGrace = 12 * time.Second

// Flush waits until every update so far is committed. It fails after one fresh attempt has.
func (u *Uploader) Flush(ctx context.Context) error { return u.flush(ctx, false) }

// FlushPatiently is Flush, but goes on through failed attempts until ctx ends.
func (u *Uploader) FlushPatiently(ctx context.Context) error { return u.flush(ctx, true) }

func (u *Uploader) flush(ctx context.Context, patient bool) error {
	last, err := u.Spool.Cut()
	if err != nil {
		return err
	}

	total := u.Unsent()
	defer progress.Watch(ctx, func() progress.Update {
		return progress.Update{Stage: "upload", Done: max(total-u.Unsent(), 0), Total: total, Bytes: true}
	})()
	stale := u.hurry()

	for {
		closed, spoolChanged := u.Spool.Closed(0, 1)
		if len(closed) == 0 || closed[0].Number > last {
			return nil
		}
		if err := u.Spool.Refusal(); err != nil {
			return err
		}

		// An attempt that began before this call may have missed a server's return.
		attempt, changed, err := u.failed()
		if err != nil && attempt <= stale {
			u.hurry()
		} else if err != nil && (!patient || errors.Is(err, local.ErrJournalDamaged)) {
			return err
		}

		select {
		case <-spoolChanged:
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// ClearWay empties a spool that no commit can pass. One that holds rescued segments is in the
// way of their repair only, so there a try is enough.
func (u *Uploader) ClearWay(ctx context.Context) error {
	if can, err := u.Spool.CanPass(); err != nil || can {
		rescued := false
		if u.Spool.LastChanges(catalog.SegmentPrefix, func(catalog.Change) { rescued = true }) == nil && rescued {
			_ = u.Flush(ctx)
		}
		return err
	}

	// The reserves may be all that it takes.
	if u.Flush(ctx) == nil {
		return nil
	}
	if err := u.Committer.ResumeUrgently(ctx); err != nil {
		return err
	}
	if err := u.Flush(ctx); err != nil {
		return fmt.Errorf("%w; %w", err, commit.ErrQueueFirst)
	}
	return nil
}

// WaitForRoom slows a writer of size bytes down to the pace of the uploads. It
// fails with ENOSPC when they cannot make room. With ahead above 0 it also waits
// while more than that is pending and uploads work.
func (u *Uploader) WaitForRoom(ctx context.Context, size, ahead int64) error {
	for {
		room := u.Spool.Room(size)

		u.mu.Lock()
		stalled, changed := u.stall, u.changed
		u.mu.Unlock()

		farAhead := ahead > 0 && (room.Closed > ahead || (room.Crowded && room.Closed > 0))
		switch refusal := u.Spool.Refusal(); {
		case refusal != nil:
			return refusal
		case room.Lack == nil && (!farAhead || stalled.cause != nil):
			return nil
		case room.Pending == 0:
			return room.Lack
		case room.Closed == 0:
			if _, err := u.Spool.Cut(); err != nil {
				return err
			}
			continue
		case stalled.cause != nil && stalled.last.Sub(stalled.first) >= stallGrace:
			return fmt.Errorf("%w, and uploads fail: %s", room.Lack, stalled.cause.Error())
		}

		select {
		case <-room.Changed:
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
