package archive

import (
	"bytes"
	"context"
	"errors"
	"hash/maphash"
	"slices"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/damage"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// The ledger is local. What follows carries its knowledge over a Recover, or else
// the new home would vouch for servers with gaps, and deduplicate against lost blobs.

// publishLosses makes the catalog's loss rows agree with the ledger.
func (a *Archive) publishLosses() error {
	known := make(map[string][]byte)

	if a.ledger.Summary().Lost > 0 {
		err := a.ledger.Each(func(id segment.ID, mark damage.Mark) error {
			if mark.HasLoss() {
				known[catalog.LossKey(id)] = catalog.Loss{Lost: mark.Lost, Spoilt: mark.Spoilt}.Encode()
			}
			return nil
		})
		if err != nil {
			return err
		}
	}

	var changes []catalog.Change
	err := a.spool.View(func(rows cache.Rows) error {
		return rows.Scan(catalog.LossPrefix, "", func(key string, value []byte) error {
			if known[key] == nil {
				changes = append(changes, catalog.Change{Key: key, Removed: true})
			} else if bytes.Equal(known[key], value) {
				delete(known, key)
			}
			return nil
		})
	})
	for key, value := range known {
		changes = append(changes, catalog.Change{Key: key, Value: value})
	}

	for _, change := range changes {
		if err != nil {
			break
		}
		err = a.spool.Update(func(u *cache.Update) error {
			u.Apply(change)
			return nil
		})
	}
	return err
}

// spoiltFiles fails if a file went to the servers already damaged. No server is to
// blame, so nothing else would keep a Sync from vouching for it.
func (a *Archive) spoiltFiles(ctx context.Context) error {
	if a.ledger.Summary().Lost == 0 {
		return nil
	}

	spoilt := make(map[segment.ID]bool)
	err := a.ledger.Each(func(id segment.ID, mark damage.Mark) error {
		if len(mark.Spoilt) > 0 {
			spoilt[id] = true
		}
		return nil
	})
	if err != nil || len(spoilt) == 0 {
		return err
	}

	names, err := a.lostFiles(ctx, []string{"/"}, func(id segment.ID) bool { return spoilt[id] })
	if len(names) > 0 {
		return errorOf(ErrLost, "the local disk spoilt %s before the upload, such as %q; `fmsrfs fsck` lists what to copy in again",
			counted(int64(len(names)), "file"), names[0])
	}
	return err
}

// restoreMarks fills a new home's ledger.
func (r *recovery) restoreMarks(ctx context.Context, rows cache.Rows, ledger *damage.Ledger) error {
	err := rows.Scan(catalog.LossPrefix, "", func(key string, value []byte) error {
		var id segment.ID
		copy(id[:], key[len(catalog.LossPrefix):])

		loss, err := catalog.DecodeLoss(value)
		return errors.Join(err, ledger.Change(id, func(m *damage.Mark) { m.Lost, m.Spoilt = loss.Lost, loss.Spoilt }))
	})
	if err != nil {
		return err
	}

	err = rows.Segments(segment.ID{}, func(record segment.Record) error {
		return ledger.Change(record.ID, func(m *damage.Mark) { m.Unwritten = record.Missing })
	})

	for server := range r.pool.Servers {
		if err == nil && !r.options.ReadOnly && r.pool.Servers[server].Condition().Usable() {
			err = r.markAbsent(ctx, rows, ledger, server)
		}
	}
	return err
}

// markAbsent finds the shards that a server lacks, as after an unfinished repair.
func (r *recovery) markAbsent(ctx context.Context, rows cache.Rows, ledger *damage.Ledger, server int) error {
	seed := maphash.MakeSeed()
	var listed []uint64

	err := r.pool.Servers[server].List(ctx, segment.Dir, func(o cloudio.Object) error {
		listed = append(listed, maphash.String(seed, o.Name))
		return nil
	})
	if err != nil && !isBad(err) {
		return ctx.Err() // the first check looks again
	}
	slices.Sort(listed)

	return rows.Segments(segment.ID{}, func(record segment.Record) error {
		_, found := slices.BinarySearch(listed, maphash.String(seed, record.ShardName(server)))
		if found || record.Missing.Has(server) || !isBad(r.cluster.CheckPresence(ctx, record, server)) {
			return ctx.Err()
		}
		return ledger.Change(record.ID, func(m *damage.Mark) { m.Bad = m.Bad.With(server) })
	})
}
