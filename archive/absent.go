package archive

import (
	"context"
	"hash/maphash"
	"slices"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/damage"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// markAbsent finds the shards that a server lacks, as after an unfinished repair.
func (r *remote) markAbsent(ctx context.Context, rows cache.Rows, ledger *damage.Ledger, server int) error {
	seed := maphash.MakeSeed()
	var listed []uint64

	err := r.pool.Servers[server].List(ctx, segment.Dir, func(o cloudio.Object) error {
		listed = append(listed, maphash.String(seed, o.Name))
		return nil
	})
	if err != nil && !isBad(err) {
		return err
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

// markBehind does that for those among some servers that may be in an older state.
// With only its catalog mended, such a server would pass for whole.
func (a *Archive) markBehind(ctx context.Context, among segment.ServerSet) error {
	snapshot := a.index.Snapshot()
	defer snapshot.Close()

	for _, server := range among.Indexes() {
		if a.ledger.Summary().Flags[server].Behind {
			if err := a.markAbsent(ctx, snapshot.Rows(), a.ledger, server); err != nil {
				return err
			}
		}
	}
	return nil
}
