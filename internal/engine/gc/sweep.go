package gc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
)

const (
	// maxLeftovers bounds one run; the next goes on.
	maxLeftovers = 1 << 19

	// Backends give a file this ending until it is whole.
	temporarySuffix = ".tmp"
)

// leftovers lists the objects that nothing needs. It leaves alone what fmsrfs did not
// name, and fails unless every listing is whole.
//
// A shard or an unfinished file counts only if the first listing showed it too. A commit
// lies between the two listings, so it can be neither an upload of the moment, nor that of
// a clone which still has the right to commit it.
func (c *collection) leftovers(ctx context.Context) (found sized, err error) {
	found = make(sized)
	head := c.Index.Head()
	if head.Hash != c.Sent().Hash {
		// The checkpoint that it names is not in force yet.
		head.Checkpoint = catalog.Checkpoint{}
	}

	if c.bereft {
		head.Checkpoint = catalog.Checkpoint{}
	}

	// A fork's commits are the only record of its files until their merge is committed.
	if err := c.Spool.LastChanges(catalog.MergedPrefix, func(catalog.Change) { head.Checkpoint = catalog.Checkpoint{} }); err != nil {
		return found, err
	}

	key, err := c.Ledger.Key()
	if err != nil {
		return found, err
	}

	first := c.listed == nil
	c.readable = make(map[commit.Object]bool)
	if first {
		c.listed = make(map[commit.Object]bool)
	}

	for i, server := range c.Pool.Members() {
		err := server.ListKept(ctx, func(o cloudio.Object, hidden bool) error {
			object := commit.Object{Server: i, Name: o.Name}

			unused, err := c.isUnusedData(i, o.Name)
			if id, _ := segment.ParseShardName(o.Name); unused && !first {
				unused = c.listed[object] || c.dropped[id]
			} else if unused && len(c.listed) < maxLeftovers {
				c.listed[object] = true
			}

			if _, isShard := segment.ParseShardName(o.Name); isShard && unused && !hidden && len(c.readable) < maxLeftovers {
				c.readable[object] = true
			}

			// A new passphrase could only hide a key that was locked.
			_, isKey := catalog.ParseKeyName(o.Name)
			formerKey := (isKey && hidden && o.Name < cmp.Or(key.Displaced, key.Name) && !key.Lost) || c.Keys().IsFormerKeyName(o.Name)

			if (unused || formerKey || isUnusedCatalog(head, o.Name)) && len(found) < maxLeftovers {
				found[object], c.fresh = o.Size, c.fresh || !hidden
			}
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	return found, nil
}

// isTemporary reports whether a name is that of an unfinished file, where fmsrfs writes.
func isTemporary(name string) bool {
	ours := []string{segment.Dir, catalog.LogDir, catalog.CheckpointDir, catalog.KeyDir, servers.ReserveDir, catalog.SignpostName + "."}
	return strings.HasSuffix(name, temporarySuffix) && slices.ContainsFunc(ours, func(prefix string) bool { return strings.HasPrefix(name, prefix) })
}

// isUnusedCatalog relies on there being no fork that has not been taken in.
func isUnusedCatalog(head catalog.Head, name string) bool {
	if at, ok := catalog.ParseCommitName(name); ok {
		needed, known := head.PositionOf(at.Number)
		earlier := at.Writer.Compare(head.Position().Writer)

		merged := earlier < 0 && (!known || needed != at)
		return head.Checkpoint.Number != 0 && (merged || (earlier <= 0 && at.Number <= head.Checkpoint.Number))
	}

	of, ok := catalog.ParsePartName(name)
	return ok && of.Number <= head.Checkpoint.Number && of.ID != head.Checkpoint.ID
}

func (c *collection) isUnusedData(holder int, name string) (bool, error) {
	id, ok := segment.ParseShardName(name)
	// In this order: a segment's record is in the index before the spool lets go.
	if !ok || c.Spool.Holds(id) {
		return isTemporary(name), nil
	}

	record, err := c.Spool.Segment(id)
	if errors.Is(err, local.ErrNoRow) {
		return !c.doubtful || c.dropped[id], nil
	} else if err != nil {
		return false, err
	}

	// Another server's shard is no leftover where shards never move: someone may have put it here to save it.
	for _, server := range record.Holders().Indexes() {
		if record.ShardName(server) == name && (server == holder || !c.Pool.Roster().Extended) {
			return false, nil
		}
	}

	// A shard that a repair has replaced may be all that is left of a segment.
	return !c.doubtful && c.Blobs.Health.CanLeanOn(id), nil
}

// sweep deletes the leftovers. A server loses no commit before it has the signpost.
func (c *collection) sweep(ctx context.Context) error {
	found, err := c.leftovers(ctx)
	if err != nil {
		return fmt.Errorf("a listing is incomplete: %w", err)
	}

	if err := c.spareOlder(ctx, found); err != nil {
		return err
	}

	// After the listing, so that nothing in it can be a new writer's.
	proof, err := c.Look(ctx, c.Pool.All(), c.Pool.All())
	if err != nil {
		return err
	}
	if proof.Witnesses != c.Pool.All() {
		return catalog.InOneLine(proof.Silent)
	}

	unsigned, err := c.Urgent.PostSign(ctx, c.Sent().Position())
	if err != nil {
		return err
	}

	maps.DeleteFunc(found, func(o commit.Object, _ int64) bool {
		return unsigned.Has(o.Server) && strings.HasPrefix(o.Name, catalog.LogDir)
	})
	err = c.delete(ctx, found)

	// What a server will never let go of is no reason to ask for another gc.
	refusals := []error{err}
	for _, server := range unsigned.Indexes() {
		refusals = append(refusals, c.Pool.Servers[server].WriteFailure())
	}
	if !slices.ContainsFunc(refusals, func(err error) bool { return err != nil && !errors.Is(err, cloudio.ErrDenied) }) {
		err = errors.Join(err, c.noteSwept())
	}
	return cmp.Or(err, c.Pool.Trouble(unsigned))
}

func (c *collection) noteSwept() error {
	return c.EditIdentity(func(id *home.Identity) { id.Unswept = id.Unswept && c.bereft })
}

// spareOlder takes the replaced shards of a segment off the list, unless all its present ones verify.
// The ledger knows only the damage that has been seen.
func (c *collection) spareOlder(ctx context.Context, found sized) error {
	whole := make(map[segment.ID]bool)

	for object := range c.readable {
		id, _ := segment.ParseShardName(object.Name)
		record, err := c.Spool.Segment(id)
		if errors.Is(err, local.ErrNoRow) {
			continue
		} else if err != nil {
			return err
		}

		if _, known := whole[id]; !known {
			var report segment.Report
			for _, server := range (record.Holders() &^ record.Missing).Indexes() {
				report.Note(server, c.Cluster.VerifyShard(ctx, record, server))
			}

			c.Blobs.Health.ReadMet(ctx, record, report)
			whole[id] = report.Missing|report.Corrupt|report.Unreachable == 0
		}
		if !whole[id] {
			delete(found, object)
		}
	}
	return ctx.Err()
}
