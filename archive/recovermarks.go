package archive

import (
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

// restoreMarks fills a new home's ledger, or else it would vouch for servers with
// gaps, and deduplicate against lost blobs.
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

// flagCatalogGaps finds the servers that a degraded commit left out.
func (r *recovery) flagCatalogGaps(ctx context.Context, writer catalog.Writer, ledger *damage.Ledger) error {
	found, err := r.log.Inspect(ctx, r.head.Head, writer.Epoch, r.pool.All(), 0)
	if err != nil {
		return err
	}
	return ledger.Flag(found.Faulty()|found.Unreachable, func(f *damage.Flags) { f.Catalog = true })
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
