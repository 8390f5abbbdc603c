package commit

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/sched"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// Order decides which commit comes next. Today the servers do, by giving a name to
// only one of two homes.
type Order interface {
	// Append fails with catalog.ErrTaken if another commit has the name, and returns the
	// servers that lack the commit.
	Append(context.Context, catalog.Object) (segment.ServerSet, error)
}

// Committer extends the log. A commit is sealed, recorded in the spool and the
// index, sent, and only then are its batches released. Each step can be repeated.
type Committer struct {
	*Gate
	// Rekeyed hears of the keys that a rotation has brought.
	Rekeyed func(catalog.Keys)

	now func() time.Time

	turn sched.Turn // guards unsent, and admits one commit at a time
	// unsent is a commit that has not finished. No other may take its number.
	unsent *sealed
}

type sealed struct {
	catalog.Commit
	last   uint64 // the spool's last batch that it takes
	proved bool   // a look came just before it
}

// NewCommitter picks up the commit that an earlier process may have left unsent.
func NewCommitter(gate *Gate, now func() time.Time) (*Committer, error) {
	c := &Committer{Gate: gate, now: now, turn: sched.NewTurn()}
	if gate.Sent().Hash == gate.Index.Head().Hash {
		return c, nil
	}

	saved, _, err := local.LastCommit(gate.Disk)
	if err != nil {
		return nil, err
	}
	last, err := gate.Keys().OpenCommit(saved.Object)
	if err != nil {
		return nil, err
	}
	c.unsent = &sealed{Commit: last, last: gate.Spool.Committed()}

	// That process may have seen more than it lived to note.
	return c, gate.Ledger.Doubt(gate.Pool.All(), false)
}

// inTurn runs step after the previous commit has finished.
func (c *Committer) inTurn(ctx context.Context, order Order, step func() error) error {
	if err := c.turn.Take(ctx); err != nil {
		return err
	}
	defer c.turn.Give()
	return c.afterLast(ctx, order, step)
}

// afterLast needs the turn.
func (c *Committer) afterLast(ctx context.Context, order Order, step func() error) error {
	return errkind.First(c.Spool.Refusal, func() error { return c.finish(ctx, order) }, func() error { return c.finishRotation(ctx) }, step)
}

// Resume finishes what an earlier attempt or process left.
func (c *Committer) Resume(ctx context.Context) error { return c.inTurn(ctx, c.Log, c.Spool.Release) }

// ResumeUrgently is Resume, with the room of the servers' reserves.
func (c *Committer) ResumeUrgently(ctx context.Context) error {
	return c.inTurn(ctx, c.Urgent, c.Spool.Release)
}

// Commit stores the spool's next batches, up to last, whose segments are on the servers.
func (c *Committer) Commit(ctx context.Context, batches []catalog.Batch, last uint64, bytes int64) error {
	return c.inTurn(ctx, c.Log, func() error {
		if err := c.prove(ctx); err != nil {
			return err
		}

		commit, err := c.seal(catalog.Draft{Batches: batches, Bytes: bytes, Checkpoint: c.Index.Head().Checkpoint})
		if err != nil {
			return err
		}

		c.unsent = &sealed{Commit: commit, last: last, proved: true}
		if err := c.finish(ctx, c.Log); err != nil {
			return err
		}

		if c.Index.Head().NeedsCheckpoint() {
			// The commit stands either way, and the next one tries again.
			if err := c.checkpoint(ctx, c.Log); err != nil && !errors.Is(err, ErrQueueFirst) && ctx.Err() == nil {
				c.Logger.WithError(err).Warn("could not write a checkpoint")
			}
		}
		return nil
	})
}

// prove fails unless enough servers to take a commit show nothing newer.
func (c *Committer) prove(ctx context.Context) error {
	proof, err := c.Look(ctx, c.Pool.All(), 0)
	if err != nil {
		return err
	}
	if err := catalog.Quorum(c.Pool.Quorum()+1, proof.Silent); err != nil || c.unsent != nil {
		return err
	}
	return c.secureHead(ctx, proof.Holding)
}

// proveHead is prove for a commit that needs no earlier one.
func (c *Committer) proveHead(ctx context.Context) error {
	proof, err := c.Look(ctx, c.Pool.All(), 0)
	if err != nil {
		return err
	}
	return catalog.Quorum(c.Pool.Quorum()+1, proof.Silent)
}

// secureHead sends the head again if every server has lost it, or if a takeover found it on too
// few servers. A recover cannot use a commit whose parent is missing.
func (c *Committer) secureHead(ctx context.Context, holding segment.ServerSet) error {
	head := c.Index.Head()
	inherited := head.Position().Writer != c.Identity().Writer
	if holding.Len() > c.Pool.Quorum() || (holding != 0 && !inherited) {
		return nil
	}

	saved, found, err := local.LastCommit(c.Disk)
	if err != nil || !found || saved.Hash() != head.Hash {
		return nil // the comparison that is due leads to a checkpoint
	}
	if _, err := c.Urgent.Append(ctx, saved.Object); err != nil && !errors.Is(err, catalog.ErrTaken) {
		return fmt.Errorf("commit %d: %w", head.Number, err)
	}
	return nil
}

// seal numbers the draft's batches.
func (c *Committer) seal(draft catalog.Draft) (catalog.Commit, error) {
	head := c.Index.Head()
	for i := range draft.Batches {
		draft.Batches[i].Number = head.Through + 1 + uint64(i)
	}

	draft.Writer, draft.Time = c.Identity().Writer, c.now()
	draft.Roster, draft.Servers = c.Pool.Listed()

	// First, since an earlier release would go on from this commit without the roster.
	if err := c.EditIdentity(func(id *home.Identity) { id.SetRoster(draft.Roster) }); err != nil {
		return catalog.Commit{}, err
	}
	return c.Keys().SealCommit(head, draft)
}

func (c *Committer) finish(ctx context.Context, order Order) error {
	commit := c.unsent
	if commit == nil {
		return nil
	}

	proved := commit.proved
	commit.proved = false

	if c.Index.Head().Hash != commit.Hash {
		if err := c.Spool.Record(commit.Commit, commit.last); err != nil {
			return err
		}
	}
	// Sent again after gc has deleted it, an old commit would pass for the newest.
	if !proved {
		if err := c.prove(ctx); err != nil {
			return err
		}
	}

	if _, err := order.Append(ctx, commit.Object); errors.Is(err, catalog.ErrTaken) {
		return c.supersede(true)
	} else if err != nil {
		return fmt.Errorf("commit %d: %w", commit.Number, err)
	}
	if err := c.readBack(ctx, commit.Commit); err != nil {
		return err
	}

	c.unsent = nil
	return c.Spool.Release()
}

// readBack takes a commit as sent once enough servers show it, and no takeover.
func (c *Committer) readBack(ctx context.Context, commit catalog.Commit) error {
	c.mu.Lock()
	c.ending, c.ended = commit.Object.Ending(), commit.Hash
	c.mu.Unlock()

	proof, err := c.question(ctx, commit.Head, c.Pool.All(), 0)
	if err != nil {
		return err
	}

	lacking := slices.Clone(proof.Silent)
	for _, server := range (proof.Witnesses &^ proof.Holding).Indexes() {
		lacking[server] = fmt.Errorf("server %d does not show it", c.Pool.Servers[server].Number())
	}
	if err := catalog.Quorum(c.Pool.Quorum()+1, lacking); err != nil {
		return fmt.Errorf("commit %d: %w", commit.Number, err)
	}

	err = errkind.First(
		func() error { return c.accept(commit.Head, proof, c.Pool.All()) },
		func() error { return home.SentNote(c.Index).Set(commit.Number) })
	if err != nil {
		return err
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	c.sent = commit.Number
	return nil
}
