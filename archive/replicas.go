package archive

import (
	"context"
	"errors"
	"math"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/damage"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// sentHead returns the newest commit that the servers should have.
func (a *Archive) sentHead() catalog.Head {
	head := a.index.Head()
	if !a.identity.follows() {
		head.Number = min(head.Number, a.committer.sent.Load())
	}
	return head
}

// flagged returns those of some servers whose copy of the catalog has gaps.
func (a *Archive) flagged(among segment.ServerSet) (set segment.ServerSet) {
	flags := a.ledger.Summary().Flags
	for _, server := range among.Indexes() {
		if flags[server].Catalog {
			set = set.With(server)
		}
	}
	return set
}

func (a *Archive) inspect(ctx context.Context, set segment.ServerSet, budget int64) (catalog.Inspection, error) {
	if set == 0 {
		return catalog.Inspection{}, nil
	}

	head := a.sentHead()
	return a.log.Inspect(ctx, head, max(a.identity.Writer.Epoch, head.Position().Writer.Epoch), set, budget)
}

// inspectCatalog compares the catalog's copies, and flags the servers with gaps.
// Those that are flagged already are read whole, and cleared if they have none.
func (a *Archive) inspectCatalog(ctx context.Context, usable segment.ServerSet, budget int64) (catalog.Inspection, error) {
	flagged, before := a.flagged(usable), a.sentHead().Number

	found, err := a.inspect(ctx, usable&^flagged, budget)
	if err != nil {
		return found, err
	}
	again, err := a.inspect(ctx, flagged, math.MaxInt64)
	if err != nil {
		return found, err
	}
	found.Faults, found.Unreachable = append(found.Faults, again.Faults...), found.Unreachable|again.Unreachable

	// A commit in the meantime may have missed a server anew, and on a follower
	// the writer's gc may have removed what was looked for.
	if a.catchUpOrWarn(ctx); a.index.Head().Number == before {
		err = a.clearCatalog(flagged &^ found.Faulty() &^ found.Unreachable)
	} else if a.identity.follows() {
		found.Faults = nil
	}
	return found, errors.Join(err, a.flagFoundGaps(ctx, found.Faulty()))
}

// flagFoundGaps is flagCatalog for gaps that were found, and not left by a write.
func (a *Archive) flagFoundGaps(ctx context.Context, set segment.ServerSet) error {
	return a.ledger.Flag(a.notBlank(ctx, set), func(f *damage.Flags) { f.Catalog, f.Behind = true, f.Behind || !f.Catalog })
}

func (a *Archive) clearCatalog(set segment.ServerSet) error {
	return a.ledger.Flag(set, func(f *damage.Flags) { f.Catalog, f.Behind = false, false })
}

// mendCatalog fills the gaps in the flagged ones among some servers, and returns
// those that had any. Commits wait meanwhile, so that none adds a gap unseen.
func (a *Archive) mendCatalog(ctx context.Context, among segment.ServerSet) (mended segment.ServerSet, err error) {
	flagged := a.flagged(among)
	if flagged == 0 {
		return 0, nil
	}

	c := a.committer
	if err := c.turn.Take(ctx); err != nil {
		return 0, err
	}
	defer c.turn.Give()

	found, err := a.inspect(ctx, flagged, math.MaxInt64)
	if err != nil {
		return 0, err
	}
	needsCheckpoint, err := a.log.Mend(ctx, found.Faults)
	if err != nil {
		return found.Faulty(), err
	}

	if needsCheckpoint {
		if err := c.finish(ctx); err != nil {
			return found.Faulty(), err
		}
		if err := c.writeCheckpoint(ctx); err != nil {
			return found.Faulty(), err
		}
		if found, err = a.inspect(ctx, flagged, 0); err != nil {
			return flagged, err
		}
		return flagged, a.clearCatalog(flagged &^ found.Unreachable &^ found.Faulty())
	}
	return found.Faulty(), a.clearCatalog(flagged &^ found.Unreachable)
}
