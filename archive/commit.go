package archive

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/internal/base/sched"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/damage"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// errIndexAhead reports that batches have entered the index before their commit,
// so that it is no commit's state.
var errIndexAhead = errors.New("files are being written faster than they are uploaded; try again when that has stopped")

// committer extends the log. A commit is sealed, recorded in the spool and the
// index, sent, and only then are its batches released. Each step can be repeated.
type committer struct {
	a    *Archive
	sent atomic.Uint64 // the number of the last commit that the servers have taken

	turn sched.Turn // guards the fields below, and admits one commit at a time
	// sealed is a commit that has not finished. No other may take its number.
	sealed *catalog.Commit
	// resumed means that an earlier process may have sent sealed, or a copy of the
	// home another commit of that name.
	resumed bool
}

func newCommitter(a *Archive) (*committer, error) {
	c := &committer{a: a, turn: sched.NewTurn()}

	sent, err := sentNote(a.index).get()
	c.sent.Store(sent)
	if err != nil || a.identity.follows() || sent == a.index.Head().Number {
		return c, err
	}

	object, _, err := cache.LastCommit(a.disk)
	if err != nil {
		return nil, err
	}
	last, err := a.keys.OpenCommit(object)
	c.sealed, c.resumed = &last, true
	return c, err
}

// inTurn runs step after the previous commit has finished.
func (c *committer) inTurn(ctx context.Context, step func() error) error {
	if err := c.turn.Take(ctx); err != nil {
		return err
	}
	defer c.turn.Give()

	if err := c.a.spool.Refusal(); err != nil {
		return err
	}
	if err := c.finish(ctx); err != nil {
		return err
	}
	return step()
}

// resume finishes what an earlier attempt or process left.
func (c *committer) resume(ctx context.Context) error {
	return c.inTurn(ctx, func() error { return c.a.spool.Release(c.a.index.Head().Through) })
}

// commit stores batches whose segments are on the servers.
func (c *committer) commit(ctx context.Context, batches []catalog.Batch, bytes int64) error {
	return c.inTurn(ctx, func() error {
		draft := catalog.Draft{Batches: batches, Bytes: bytes, Checkpoint: c.a.index.Head().Checkpoint}
		if err := c.append(ctx, draft); err != nil {
			return err
		}

		if c.a.index.Head().NeedsCheckpoint() {
			// The commit stands either way, and the next one tries again.
			if err := c.writeCheckpoint(ctx); err != nil && !errors.Is(err, errIndexAhead) && ctx.Err() == nil {
				c.a.logger.WithError(err).Warn("could not write a checkpoint")
			}
		}
		return nil
	})
}

// announceServers commits the server list if it has changed.
func (c *committer) announceServers(ctx context.Context) error {
	if slices.Equal(c.a.index.Head().Servers, c.a.pool.URLs()) {
		return nil
	}
	return c.commit(ctx, nil, 0)
}

// checkpoint writes a checkpoint now.
func (c *committer) checkpoint(ctx context.Context) error {
	return c.inTurn(ctx, func() error { return c.writeCheckpoint(ctx) })
}

func (c *committer) writeCheckpoint(ctx context.Context) error {
	head := c.a.index.Head()

	snapshot, last, err := c.a.index.WholeSnapshot()
	if err != nil {
		return err
	}
	defer snapshot.Close()

	if last != head.Through {
		return errIndexAhead
	}
	if err := c.a.index.Verify(); err != nil {
		return withRecoveryHint(err)
	}

	checkpoint, lacking, err := c.a.log.WriteCheckpoint(ctx, head.Number, snapshot.Dump)
	if err == nil {
		err = c.a.flagCatalog(lacking)
	}
	if err != nil {
		return err
	}
	return c.append(ctx, catalog.Draft{Checkpoint: checkpoint})
}

func (c *committer) append(ctx context.Context, draft catalog.Draft) error {
	if err := c.fence(ctx); err != nil {
		return err
	}

	draft.Writer, draft.Time, draft.Servers = c.a.identity.Writer, time.Now(), c.a.pool.URLs()
	commit, err := c.a.keys.SealCommit(c.a.index.Head(), draft)
	if err != nil {
		return err
	}

	c.sealed = &commit
	return c.finish(ctx)
}

func (c *committer) finish(ctx context.Context) error {
	a, commit := c.a, c.sealed
	if commit == nil {
		return nil
	}

	if a.index.Head().Hash != commit.Hash {
		if err := a.spool.Record(*commit); err != nil {
			return err
		}
	}
	if c.resumed {
		// Sent again after gc has removed it, the commit would pass for the newest.
		if err := c.yieldToNewer(ctx, commit.Position()); err != nil {
			return err
		}
		if a.log.Conflicts(ctx, commit.Object) {
			return c.supersede()
		}
	}

	lacking, err := a.log.Put(ctx, commit.Object)
	if err != nil {
		return fmt.Errorf("commit %d: %w", commit.Number, err)
	}
	if _, _, err := a.log.Fence(ctx, a.identity.Writer, commit.Head); err != nil {
		return c.fenced(err)
	}

	if err := errors.Join(a.flagCatalog(lacking), sentNote(a.index).set(commit.Number)); err != nil {
		return err
	}
	c.sent.Store(commit.Number)
	c.sealed, c.resumed = nil, false

	return a.spool.Release(commit.Through)
}

// confirm makes sure that this home is still the writer, as before any deletion.
func (c *committer) confirm(ctx context.Context) error {
	return c.inTurn(ctx, func() error { return c.fence(ctx) })
}

// fence also notices servers whose catalog was rolled back.
func (c *committer) fence(ctx context.Context) error {
	a, head := c.a, c.a.index.Head()

	holding, lacking, err := a.log.Fence(ctx, a.identity.Writer, head)
	if err != nil {
		return c.fenced(err)
	}

	// The takeover may have seen only servers that were behind. The former writer can
	// have sent one commit before it saw the claim, but no more.
	if last := head.Position(); last.Writer != a.identity.Writer {
		last.Number++
		if err := c.yieldToNewer(ctx, last); err != nil {
			return err
		}
	}

	// This may be an old copy of the home, whose last commit gc has since removed.
	if holding.Len() <= a.identity.Shape.Servers-a.identity.Shape.Need && lacking != 0 {
		if err := c.yieldToNewer(ctx, head.Position()); err != nil {
			return err
		}
	}
	return a.flagFoundGaps(ctx, lacking)
}

// yieldToNewer ends this home's writing if the log goes on beyond a position.
func (c *committer) yieldToNewer(ctx context.Context, last catalog.Position) error {
	newest, _, err := c.a.log.Newest(ctx)
	if err != nil && !errors.Is(err, catalog.ErrNoCommit) {
		return err
	}
	if newest.Position().Compare(last) > 0 {
		return c.supersede()
	}
	return nil
}

func (c *committer) fenced(err error) error {
	if errors.Is(err, catalog.ErrSuperseded) {
		return c.supersede()
	}
	return err
}

func (c *committer) supersede() error {
	c.a.spool.Refuse(errSuperseded)
	c.a.logger.Error(errSuperseded.Error())

	id := c.a.identity
	id.Superseded = true
	return errors.Join(errSuperseded, identityNote(c.a.index).set(id))
}

// flagCatalog remembers servers whose copy of the catalog has gaps.
func (a *Archive) flagCatalog(set segment.ServerSet) error {
	return a.ledger.Flag(set, func(f *damage.Flags) { f.Catalog = true })
}
