package archive

import (
	"cmp"
	"context"

	"golang.org/x/sync/errgroup"

	"github.com/fmsrfs/fmsrfs/internal/base/progress"
)

const parallelDeletes = 16

// storedObject is an object on one server.
type storedObject struct {
	server int
	name   string
}

// deleteAll tries every object, and returns the first failure.
func (a *Archive) deleteAll(ctx context.Context, objects []storedObject) error {
	var group errgroup.Group
	group.SetLimit(parallelDeletes)

	advance := progress.Counter(ctx, "delete", int64(len(objects)))
	for _, o := range objects {
		if ctx.Err() != nil {
			break
		}
		group.Go(func() error {
			defer advance()
			return a.pool.Servers[o.server].Delete(ctx, o.name)
		})
	}
	return cmp.Or(group.Wait(), ctx.Err())
}
