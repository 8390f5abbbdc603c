package vouch

import (
	"context"
	"errors"
	"fmt"
	"path"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/engine/evidence"
	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
)

// Acknowledge ends the reports of the losses that no file shows. With removeLost it also
// removes the files of which some part is lost, and returns their paths.
func (s *Syncer) Acknowledge(ctx context.Context, removeLost bool) (notices []health.Notice, removed []string, err error) {
	if err := s.Spool.Refusal(); err != nil {
		return nil, nil, err
	}

	s.Pool.Probe(ctx)
	if _, err := s.Comparer.Survey(ctx, s.Pool.Usable(), false); err != nil {
		return nil, nil, err
	}
	known, err := s.Assessor.Evidence(ctx, evidence.Scope{})
	if err != nil {
		return nil, nil, err
	}

	if removeLost && len(known.LostFiles) > 0 {
		if away := s.Pool.All() &^ s.Pool.Usable(); away != 0 {
			return nil, nil, fmt.Errorf("nothing was changed, because a server that is away may hold what is lost: %w; bring it back or repair it first",
				s.Pool.Trouble(away))
		}

		removed = known.LostFiles
	}

	for _, name := range removed {
		if err := s.remove(name); err != nil {
			return nil, nil, fmt.Errorf("%q: %w", name, err)
		}
	}
	return known.Notices, removed, errkind.First(func() error { return ledger.ClearNotices(s.Spool) }, s.Spool.Sync)
}

func (s *Syncer) remove(name string) error {
	dir, err := s.Tree.Resolve(path.Dir(name))
	if err != nil {
		return err
	}
	n, err := s.Tree.Lookup(dir.Number, path.Base(name))
	if err != nil {
		return err
	}

	defer s.Tree.Announce(dir.Number, path.Base(name), n.Number)
	return errors.Join(s.Tree.Unlink(dir.Number, path.Base(name)), s.Tree.Forget(n.Number))
}
