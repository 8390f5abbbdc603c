package commit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/fmsrfs/fmsrfs/internal/base/progress"
	"github.com/fmsrfs/fmsrfs/internal/servers/retention"
)

const parallelDeletes = 16

// Object is an object on one server.
type Object struct {
	Server int
	Name   string
}

// Held hears of an object that a bucket has only hidden. It is called for one at a time.
type Held func(Object, *retention.Held)

// ErrUnsafe reports that the servers did not prove enough for a deletion.
var ErrUnsafe = errors.New("nothing was deleted")

// Delete removes objects that the head no longer needs. It tries every one, and returns
// the first failure.
//
// It first proves that the head is the newest, on so many servers that any k include
// one of them. No recovery can then end at an earlier commit, and no other home can have
// taken over unseen.
func (c *Committer) Delete(ctx context.Context, objects []Object) error {
	return c.DeleteTelling(ctx, objects, func(Object, *retention.Held) {})
}

// DeleteTelling is Delete for a caller who must know what stays on the servers.
func (c *Committer) DeleteTelling(ctx context.Context, objects []Object, tell Held) error {
	if len(objects) == 0 {
		return nil
	}

	// The commit that let the objects go must have arrived. Later ones may be on their way.
	if err := c.inTurn(ctx, c.Urgent, func() error { return nil }); err != nil {
		return fmt.Errorf("%w, because the last commit is still on its way: %w", ErrUnsafe, err)
	}
	return c.delete(ctx, objects, tell)
}

func (g *Gate) delete(ctx context.Context, objects []Object, tell Held) error {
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
	case whole.Len() <= g.Pool.All().Len()-g.Pool.Quorum():
		return fmt.Errorf("%w, because too few servers have the whole catalog: %w", ErrUnsafe, g.Pool.Trouble(g.Pool.All()&^whole))
	}

	var (
		group   errgroup.Group
		telling sync.Mutex
	)
	group.SetLimit(parallelDeletes)
	advance := progress.Counter(ctx, "delete", int64(len(objects)))

	for _, o := range objects {
		if ctx.Err() != nil {
			break
		}
		group.Go(func() error {
			defer advance()

			err := g.Pool.Servers[o.Server].Delete(ctx, o.Name)
			if held, ok := errors.AsType[*retention.Held](err); ok {
				telling.Lock()
				defer telling.Unlock()
				tell(o, held)
				return nil
			}
			return err
		})
	}
	return cmp.Or(group.Wait(), ctx.Err())
}
