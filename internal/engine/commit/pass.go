package commit

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// ErrQueueFirst reports a spool that a commit cannot pass.
var ErrQueueFirst = errors.New("an earlier release or a rescue left pending changes that must be uploaded first; " +
	"if the servers have no room for them, unmount, run `fmsrfs recover`, and try again")

// Remedy is the content of a commit that does not come from the spool.
type Remedy struct {
	// Changes has each key once.
	Changes []catalog.Change
	// Bytes is the size of the segments that it adds.
	Bytes int64
}

// A Builder makes a Remedy while no file can change. It must not wait for any server.
// The commit will have the given number.
type Builder func(number uint64) (Remedy, error)

// Pass commits ahead of the pending batches, and gives up the servers' reserves if it
// must. So a repair or a gc needs neither room nor an empty spool.
func (c *Committer) Pass(ctx context.Context, build Builder) error {
	return c.inTurn(ctx, c.Urgent, func() error { return c.pass(ctx, c.Urgent, c.Index.Head().Checkpoint, build, c.Spool.Pass) })
}

// Note is Pass for what is no remedy, and so leaves the reserves alone.
func (c *Committer) Note(ctx context.Context, build Builder) error {
	return c.inTurn(ctx, c.Log, func() error { return c.pass(ctx, c.Log, c.Index.Head().Checkpoint, build, c.Spool.Pass) })
}

// Squash is Pass, and also replaces the pending batches by their net effect. No upload
// may be running. intact judges a sealed blob.
func (c *Committer) Squash(ctx context.Context, intact func(blob.ID, []byte) bool, build Builder) error {
	return c.inTurn(ctx, c.Urgent, func() error {
		squash := func(seal local.Sealer) error { return c.Spool.Squash(intact, seal) }
		return c.pass(ctx, c.Urgent, c.Index.Head().Checkpoint, build, squash)
	})
}

func (c *Committer) pass(ctx context.Context, order Order, checkpoint catalog.Checkpoint, build Builder, record func(local.Sealer) error) error {
	if err := c.prove(ctx); err != nil {
		return err
	}

	err := record(func(numbers int, last func(catalog.Commit) uint64) (catalog.Commit, error) {
		remedy, err := build(c.Index.Head().Number + 1)
		if err != nil {
			return catalog.Commit{}, err
		}

		draft := catalog.Draft{Checkpoint: checkpoint, Bytes: remedy.Bytes, Batches: make([]catalog.Batch, max(numbers, min(len(remedy.Changes), 1)))}
		if len(draft.Batches) > 0 {
			if can, err := c.Spool.CanPass(remedy.Changes...); err != nil || !can {
				return catalog.Commit{}, cmp.Or(err, ErrQueueFirst)
			}
			draft.Batches[len(draft.Batches)-1].Changes = remedy.Changes
		}

		commit, err := c.seal(draft)
		if err == nil {
			c.unsent = &sealed{Commit: commit, last: last(commit), proved: true}
		}
		return commit, err
	})
	if err != nil {
		return err
	}
	return c.finish(ctx, order)
}

// Nothing builds a commit without changes.
func Nothing(uint64) (Remedy, error) { return Remedy{}, nil }

// Announce commits what other homes must learn from this one: the servers' addresses and
// groups, and what is lost.
func (c *Committer) Announce(ctx context.Context) error {
	build := func(uint64) (Remedy, error) {
		losses, err := c.Ledger.Unpublished()
		groups, groupsErr := c.groupChanges()
		return Remedy{Changes: append(losses, groups...)}, errors.Join(err, groupsErr)
	}

	_, urls := c.Pool.Listed()
	if remedy, err := build(0); err != nil || (len(remedy.Changes) == 0 && slices.Equal(c.Index.Head().Servers, urls)) {
		return err
	}
	return c.Pass(ctx, build)
}

// Assert makes a commit unless this home has one since its takeover. Until then a copy of it
// could pass for the writer as well.
func (c *Committer) Assert(ctx context.Context) error {
	if c.Index.Head().Position().Writer == c.Identity().Writer {
		return nil
	}
	return c.Note(ctx, Nothing)
}

// Checkpoint writes the whole table, so that no earlier commit is needed any more.
func (c *Committer) Checkpoint(ctx context.Context) error {
	return c.inTurn(ctx, c.Urgent, func() error { return c.checkpoint(ctx, c.Urgent) })
}

func (c *Committer) checkpoint(ctx context.Context, log *catalog.Log) error {
	checkpoint, lacking, err := c.writeCheckpoint(ctx, log)
	if err != nil {
		return err
	}

	// Again afterwards, since a comparison in between knows nothing of these parts.
	return errkind.First(
		func() error { return c.Ledger.Doubt(lacking, true) },
		func() error {
			return errors.Join(c.pass(ctx, log, checkpoint, Nothing, c.Spool.Pass), c.Ledger.Doubt(lacking, true))
		})
}

func (c *Committer) writeCheckpoint(ctx context.Context, log *catalog.Log) (none catalog.Checkpoint, lacking segment.ServerSet, err error) {
	snapshot, _, err := c.Index.WholeSnapshot()
	if err != nil {
		return none, 0, err
	}
	defer snapshot.Close()

	if c.Index.Ahead() {
		return none, 0, ErrQueueFirst
	}
	if err := c.Index.Verify(); err != nil {
		return none, 0, home.WithRecoveryHint(err)
	}
	return log.WriteCheckpoint(ctx, c.Index.Head().Number, snapshot.Dump)
}

// Hold runs work while no commit is made, and gives it the head as it is stored.
func (c *Committer) Hold(ctx context.Context, work func(head catalog.Object) error) error {
	if err := c.turn.Take(ctx); err != nil {
		return err
	}
	defer c.turn.Give()

	saved, _, err := local.LastCommit(c.Disk)
	if err != nil {
		return err
	}
	return work(saved.Object)
}
