package archive

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	// maxLeftovers bounds one run; the next goes on.
	maxLeftovers = 1 << 19
	// Backends give a file this ending until it is whole.
	temporarySuffix = ".tmp"
)

type leftovers struct {
	objects []storedObject
	bytes   int64
}

// leftovers lists the objects that nothing needs. It leaves alone what fmsrfs did
// not name, and fails unless every listing is whole.
func (c *collection) leftovers(ctx context.Context) (found leftovers, err error) {
	head := c.a.index.Head()
	if head.Number != c.a.sentHead().Number {
		// The checkpoint that it names is not in force yet.
		head.Checkpoint = catalog.Checkpoint{}
	}

	planning := c.temporary == nil
	if planning {
		c.temporary = make(map[storedObject]bool)
	}

	for i, server := range c.a.pool.Servers {
		err := server.List(ctx, "", func(o cloudio.Object) error {
			object := storedObject{i, o.Name}
			unused, err := c.isUnused(head, object)

			// One that outlasts two listings is no upload of the moment.
			if strings.HasSuffix(o.Name, temporarySuffix) && isOurs(o.Name) {
				unused = planning || c.temporary[object]
				c.temporary[object] = true
			}
			if unused && len(found.objects) < maxLeftovers {
				found.objects, found.bytes = append(found.objects, object), found.bytes+o.Size
			}
			return err
		})
		if err != nil {
			return leftovers{}, err
		}
	}
	return found, nil
}

// isOurs reports whether a name lies where fmsrfs writes.
func isOurs(name string) bool {
	dir, _, nested := strings.Cut(name, "/")
	switch dir + "/" {
	case segment.Dir, catalog.LogDir, catalog.CheckpointDir, catalog.KeyDir:
		return nested
	}
	return false
}

func (c *collection) isUnused(head catalog.Head, o storedObject) (bool, error) {
	if at, ok := catalog.ParseCommitName(o.name); ok {
		needed, known := head.PositionOf(at.Number)
		forked := at.Writer.Epoch < head.Position().Writer.Epoch && (!known || needed != at)
		return at.Number <= head.Checkpoint.Number || (forked && head.Checkpoint.Number != 0), nil
	}

	if of, ok := catalog.ParsePartName(o.name); ok {
		return of.Number <= head.Checkpoint.Number && of.ID != head.Checkpoint.ID, nil
	}

	id, ok := segment.ParseShardName(o.name)
	// In this order: a segment's record is in the index before the spool lets go.
	if !ok || c.a.spool.Holds(id) {
		return false, nil
	}

	record, err := c.a.segment(id)
	if errors.Is(err, cache.ErrNoRow) {
		return true, nil
	} else if err != nil {
		return false, err
	}

	// Another server's shard is no leftover: someone may have put it here to save it.
	for server := range record.Params.Servers {
		if record.ShardName(server) == o.name {
			return false, nil
		}
	}
	return true, nil
}

// sweep deletes the leftovers, once every server has the commit that frees them.
func (c *collection) sweep(ctx context.Context) error {
	a := c.a

	found, err := c.leftovers(ctx)
	if err != nil {
		return fmt.Errorf("nothing was deleted, because a listing is incomplete: %w; run gc again", err)
	}

	// After the listing, so that nothing in it can be a new writer's.
	if err := a.committer.confirm(ctx); err != nil {
		return err
	}
	if _, err := a.mendCatalog(ctx, a.pool.All()); err != nil {
		return err
	}
	if behind := a.flagged(a.pool.All()); behind != 0 {
		return fmt.Errorf("nothing was deleted, because a server lacks the last commit: %w; run gc again", a.pool.Trouble(behind))
	}

	if err := a.deleteAll(ctx, found.objects); err != nil {
		return fmt.Errorf("not all space was reclaimed: %w; run gc again", err)
	}
	return nil
}
