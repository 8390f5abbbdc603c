package vouch

import (
	"context"
	"errors"
	"fmt"
	"path"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/evidence"
	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// Acknowledge ends the reports of the losses that no file shows. With removeLost it also
// removes the files of which some part is lost, and returns their paths.
func (s *Syncer) Acknowledge(ctx context.Context, removeLost bool) (notices []health.Notice, removed []string, err error) {
	if err := s.Spool.Refusal(); err != nil {
		return nil, nil, err
	}

	s.Pool.Probe(ctx)
	if _, err := s.Comparer.Survey(ctx, s.Pool.Usable(), true); err != nil {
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

		for _, name := range known.LostFiles {
			if err := s.save(ctx, name); errors.Is(err, segment.ErrLost) {
				removed = append(removed, name)
			} else if err != nil {
				return nil, nil, fmt.Errorf("nothing was removed, because %q may not be lost: %w", name, err)
			}
		}
	}

	for _, name := range removed {
		if err := s.remove(name); err != nil {
			return nil, nil, fmt.Errorf("%q: %w", name, err)
		}
	}
	// A server that is away may hold what snapshots seem to have lost.
	if s.Pool.Usable() == s.Pool.All() && s.hasSnapshots() {
		if err := s.Assessor.AcceptLosses(ctx); err != nil {
			return nil, nil, err
		}
	}

	return known.Notices, removed, errkind.First(
		func() error { return ledger.ClearNotices(s.Spool) },
		s.Spool.Sync,
		func() error { return local.DropDamaged(s.Disk) })
}

// save reads a file that counts as lost, and stores it again if that works. Only a read has
// the last word.
func (s *Syncer) save(ctx context.Context, name string) error {
	n, err := s.Tree.Resolve(name)
	if err != nil {
		return err
	}
	file, err := s.Tree.Inspect(n.Number)
	if err != nil {
		return err
	}
	defer file.Close(ctx)

	return file.EachExtents(func(extents []catalog.Extent) error {
		for _, extent := range extents {
			if err := s.Blobs.Save(ctx, extent.Blob); err != nil {
				return err
			}
		}
		return nil
	})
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
