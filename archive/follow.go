package archive

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

const (
	followInterval = 2 * time.Second
	// A reader goes on with what it has after waiting this long for newer commits.
	catchUpPatience = 15 * time.Second
)

var errNoGoodCopy = errors.New("no server has a good copy")

func (a *Archive) follow(ctx context.Context) {
	for failing := false; ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(followInterval):
		}

		err := a.catchUp(ctx)
		if err != nil && !failing && ctx.Err() == nil {
			a.logger.WithError(err).Warn("cannot follow the archive")
		}
		failing = err != nil
	}
}

func (a *Archive) catchUpOrWarn(ctx context.Context) {
	if a.spool.Loaded() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, catchUpPatience)
		defer cancel()
	}

	if err := a.catchUp(ctx); err != nil {
		a.logger.WithError(err).Warnf("cannot follow the archive; this is commit %d", a.index.Head().Number)
	}
}

// catchUp brings a follower to the newest commit.
func (a *Archive) catchUp(ctx context.Context) error {
	// Loading a catalog with gaps again would not fill them.
	if !a.identity.follows() || a.identity.Gaps {
		return nil
	}
	if err := a.following.Take(ctx); err != nil {
		return err
	}
	defer a.following.Give()

	head, loaded := a.index.Head(), a.spool.Loaded()
	if loaded {
		if moved, err := a.log.MayHaveMoved(ctx, head); err != nil || !moved {
			return err
		}
	}

	newest, _, err := a.log.Newest(ctx)
	if err != nil {
		return err
	}
	if newest.Position().Compare(head.Position()) < 0 {
		return rolledBack(newest.Head, head)
	}

	if loaded && newest.Continues(head) {
		err := a.log.Advance(ctx, head, newest.Head, followed{a})
		// With the commits in between gone to gc, only the checkpoint leads on.
		if !errors.Is(err, cloudio.ErrMissing) || a.index.Head().Number >= newest.Checkpoint.Number {
			return err
		}
	}
	return a.reload(ctx, newest)
}

func rolledBack(found, seen catalog.Head) error {
	return fmt.Errorf("the servers offer commit %d, but this home has seen commit %d: the catalog was rolled back; "+
		"run `fmsrfs fsck --repair` in the writer's home, or recover into a new home to accept the older state", found.Number, seen.Number)
}

func (a *Archive) reload(ctx context.Context, newest catalog.Commit) error {
	return a.spool.Reload(newest.Object, func(table catalog.Table) error {
		lost, err := a.log.Rebuild(ctx, newest.Head, table)
		if err == nil && len(lost) > 0 {
			err = fmt.Errorf("%w of %s; run `fmsrfs fsck --repair` in the writer's home", errNoGoodCopy, lost[0])
		}
		return err
	})
}

// followed applies another home's commits.
type followed struct{ a *Archive }

func (f followed) Apply(c catalog.Commit) error { return f.a.spool.Follow(c) }
