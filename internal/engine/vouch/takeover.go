package vouch

import (
	"context"

	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/engine/rescue"
)

// AfterTakeover proves the servers to a home that was just recovered. If the log is forked,
// it takes in the other side's files, which the next Sync commits. Nothing else may be running.
func (s *Syncer) AfterTakeover(ctx context.Context) (forked bool, outcome rescue.Outcome, err error) {
	s.Tolerant = true

	_, usable := s.Pool.Probe(ctx)
	proof, err := s.Look(ctx, usable, usable)
	if err != nil {
		return false, outcome, err
	}
	if _, err := s.Comparer.Survey(ctx, usable, false); err != nil {
		return false, outcome, err
	}

	forks, err := s.Forks()
	if forked = len(forks) > 0; err != nil || s.Identity().Follows() {
		return forked, outcome, err
	}

	// Until this home has a commit of its own, what lies beyond its head would stop it.
	if proof.Beyond && proof.Witnesses.Len() > s.Pool.Quorum() {
		if err := s.Pass(ctx, commit.Nothing); err != nil {
			return forked, outcome, err
		}
	}
	if outcome, err = s.Rescuer.MergeForks(ctx); err != nil || !forked {
		return forked, outcome, err
	}

	_, err = s.Comparer.Survey(ctx, usable, false)
	return forked, outcome, err
}
