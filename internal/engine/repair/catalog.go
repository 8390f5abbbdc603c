package repair

import (
	"cmp"
	"context"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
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

	// The gaps are all that would tell a copy of this home of the shards that went with them.
	// A commit ends that copy's writing.
	if r.lacksShards(found.Faulty()) {
		_ = r.Note(ctx, commit.Nothing) // if none can be made, that copy can vouch for nothing new either
	}

	needsCheckpoint, err := r.Log.Refill(ctx, found.Faults, r.Comparison(among))
	if needsCheckpoint && ctx.Err() == nil {
		err = r.Checkpoint(ctx)
	}

	found, compareErr := r.Comparer.CompareCatalog(ctx, among&r.Pool.Usable(), 0, true)
	if err := cmp.Or(err, compareErr); err != nil {
		return err
	}

	r.removeOldKeys(ctx, among&^found.Faulty()&^found.Unreachable, found.Key)
	return nil
}

func (r *Repairer) lacksShards(among segment.ServerSet) bool {
	briefs, _ := r.Ledger.Briefs()
	for brief := range briefs.Kinds {
		if brief.Absent&among != 0 {
			return true
		}
	}
	return false
}

// removeOldKeys is for servers that have the newest key. One that was restored from a backup
// has brought a former passphrase back.
func (r *Repairer) removeOldKeys(ctx context.Context, among segment.ServerSet, key catalog.KeyCopies) {
	var old []commit.Object
	for server, names := range key.Listed {
		for _, name := range names {
			if among.Has(server) && name < key.Newest.Name {
				old = append(old, commit.Object{Server: server, Name: name})
			}
		}
	}

	if err := r.Delete(ctx, old); err != nil && ctx.Err() == nil {
		r.Logger.WithError(err).Warn("a former passphrase still opens the archive; run `fmsrfs key passwd`")
	}
}
