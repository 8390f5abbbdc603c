package commit

import (
	"context"
	"errors"
	"fmt"

	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home"
)

// Rotate has the log go on under a new master key, from a checkpoint that needs no other. With reencrypt
// the roster also asks for every segment to be sealed anew. The head must have a roster, and no upload may be running.
//
// Once the home has saved the rotation, no other commit is made until it is finished.
func (c *Committer) Rotate(ctx context.Context, master integrity.MasterKey, reencrypt bool) error {
	return c.inTurn(ctx, c.Urgent, func() error {
		next, former, err := c.Keys().Rotated(master)
		if err == nil {
			next, err = c.Log.FreeEpoch(ctx, next, c.Identity().Writer)
		}
		if err != nil {
			return err
		}

		checkpoint, lacking, err := c.writeCheckpoint(ctx, c.Urgent.Under(next))
		if err != nil {
			return err
		}

		draft := catalog.Draft{Writer: c.Identity().Writer, Time: c.now(), Checkpoint: checkpoint}
		draft.Roster, draft.Servers = c.Pool.Listed()
		if err := c.Ledger.Doubt(lacking, true); err != nil {
			return err
		}

		if draft.Roster.FormerKeys = former; reencrypt {
			draft.Roster.LeastKey = next.Rotations()
		}

		rotation := &home.Rotation{Key: master}
		if rotation.Handover, err = c.Keys().SealHandover(next, c.Index.Head(), draft); err != nil {
			return err
		}

		// Even a save that fails may have left its file.
		c.rotation.Store(rotation)
		return c.finishRotation(ctx)
	})
}

// Rotating returns the key of a rotation that is unfinished.
func (g *Gate) Rotating() (key integrity.MasterKey, unfinished bool) {
	if r := g.rotation.Load(); r != nil {
		return r.Key, true
	}
	return key, false
}

func (c *Committer) finishRotation(ctx context.Context) error {
	r := c.rotation.Load()
	if r == nil {
		return nil
	}

	next, first, _ := r.Open() // it was whole when it was stored
	if c.Index.Head().Hash != first.Hash {
		if err := errkind.First(func() error { return c.Home.SaveRotation(*r) }, func() error { return c.handOver(ctx, next, r.Handover) }); err != nil {
			return fmt.Errorf("replacing the key: %w", err)
		}
	}

	if err := c.switchKeys(next, first, r.Key); err != nil {
		return fmt.Errorf("replacing the key: %w", err)
	}

	// A comparison under the former key knew nothing of the new objects.
	if err := errors.Join(c.Ledger.Doubt(c.Pool.All(), false), c.Spool.Release()); err != nil {
		return err
	}

	// With a second commit, no takeover under the former key can undo it any more.
	return c.pass(ctx, c.Urgent, first.Checkpoint, Nothing, c.Spool.Pass)
}

func (c *Committer) handOver(ctx context.Context, next catalog.Keys, h catalog.Handover) error {
	if err := c.proveHead(ctx); err != nil {
		return err
	}

	lacking, err := c.Urgent.HandOver(ctx, next, h)
	if errors.Is(err, catalog.ErrTaken) {
		return c.supersede(false)
	} else if err != nil {
		return err
	}

	// Another home may have taken over with the former key, before it could see the commit.
	return errors.Join(c.proveHead(ctx), c.Ledger.Doubt(lacking, true))
}

// switchKeys changes the head, the writer and the keys at once, as far as any Look can tell.
func (c *Committer) switchKeys(next catalog.Keys, first catalog.Commit, key integrity.MasterKey) error {
	c.rekeying.Lock()
	defer c.rekeying.Unlock()

	c.mu.Lock()
	c.sent, c.last = first.Number, Proof{}
	c.mu.Unlock()

	err := errkind.First(
		func() error { return home.SentNote(c.Index).Set(first.Number) },
		func() error {
			return c.Spool.Pass(func(int, func(catalog.Commit) uint64) (catalog.Commit, error) { return first, nil })
		},
		func() error { return c.FinishRotation(key, first.Head) })
	if err != nil {
		return err
	}

	roster := c.Pool.Roster()
	roster.Extended, roster.FormerKeys, roster.LeastKey = true, first.Roster.FormerKeys, max(roster.LeastKey, first.Roster.LeastKey)
	roster.FirstEpoch = first.Roster.FirstEpoch
	c.Pool.SetRoster(roster)

	c.SetKeys(next)
	c.Rekeyed(next)
	c.rotation.Store(nil)
	return nil
}

// KeyReplaced reports whether the servers show that another home has rotated the key.
func (g *Gate) KeyReplaced() bool { return g.replaced.Load() || g.Pool.KeyReplaced() }
