package archive

import (
	"context"
	"errors"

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
			if err = r.markAbsent(ctx, rows, ledger, server); errors.Is(err, cloudio.ErrUnreachable) {
				err = nil // the first check looks again
			}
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
