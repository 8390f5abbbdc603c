package repair

import (
	"cmp"
	"context"

	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// RepairCatalog fills the gaps in some servers' copies of the catalog, and adds those that
// had any to touched. Only the comparison afterwards says that they are gone.
func (r *Repairer) RepairCatalog(ctx context.Context, among segment.ServerSet, touched *segment.ServerSet) error {
	if r.Ledger.WithGaps(among) == 0 {
		return nil
	}

	found, err := r.Comparer.CompareCatalog(ctx, among&r.Pool.Usable(), 0, true)
	if err != nil || len(found.Faults) == 0 {
		return err
	}
	*touched |= found.Faulty()

	needsCheckpoint, err := r.Log.Refill(ctx, found.Faults, r.Comparison(among))
	if needsCheckpoint && ctx.Err() == nil {
		err = r.Checkpoint(ctx)
	}

	_, compareErr := r.Comparer.CompareCatalog(ctx, among&r.Pool.Usable(), 0, true)
	return cmp.Or(err, compareErr)
}
