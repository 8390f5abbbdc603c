package commit

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/fmsrfs/fmsrfs/internal/base/progress"
)

const parallelDeletes = 16

// Object is an object on one server.
type Object struct {
	Server int
	Name   string
}

// ErrUnsafe reports that the servers did not prove enough for a deletion.
var ErrUnsafe = errors.New("nothing was deleted")

// Delete removes objects that the head no longer needs. It tries every one, and returns
// the first failure.
//
// It first proves that the head is the newest, on so many servers that any k include
// one of them. No recovery can then end at an earlier commit, and no other home can have
// taken over unseen.
func (c *Committer) Delete(ctx context.Context, objects []Object) error {
	if len(objects) == 0 {
		return nil
	}

	// The commit that let the objects go must have arrived. Later ones may be on their way.
	if err := c.inTurn(ctx, c.Urgent, func() error { return nil }); err != nil {
		return fmt.Errorf("%w, because the last commit is still on its way: %w", ErrUnsafe, err)
	}
	return c.delete(ctx, objects)
}

func (g *Gate) delete(ctx context.Context, objects []Object) error {
	proof, err := g.Look(ctx, g.Pool.All(), 0)
	if err != nil {
		return err
	}
	forks, err := g.Forks()
	if err != nil {
		return err
	}

	whole := proof.Holding &^ g.Ledger.WithGaps(proof.Holding)
	switch {
	case len(forks) > 0:
		return fmt.Errorf("%w, because the log is forked; run `fmsrfs sync`", ErrUnsafe)
	case whole.Len() <= g.Shape.Servers-g.Shape.Need:
		return fmt.Errorf("%w, because too few servers have the whole catalog: %w", ErrUnsafe, g.Pool.Trouble(g.Pool.All()&^whole))
	}

	var group errgroup.Group
	group.SetLimit(parallelDeletes)
	advance := progress.Counter(ctx, "delete", int64(len(objects)))

	for _, o := range objects {
		if ctx.Err() != nil {
			break
		}
		group.Go(func() error {
			defer advance()
			return g.Pool.Servers[o.Server].Delete(ctx, o.Name)
		})
	}
	return cmp.Or(group.Wait(), ctx.Err())
}
