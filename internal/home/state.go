package home

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
)

const (
	maxSegmentSize = 32 << 20
	// Wide codes get smaller segments, so that a segment's shards fit in this.
	maxCodedSize = 64 << 20
)

var errNotLoaded = errors.New("the index is being rebuilt from the servers; try again when they answer")

// State is a home that is open.
type State struct {
	Identity Identity
	Disk     volume.Disk
	Space    *volume.Space
	Index    *local.Index
	Spool    *local.Spool
}

// Open opens the index and the spool of a home that is locked. Zero options are the usual ones.
func (h Dir) Open(keys catalog.Keys, o local.SpoolOptions) (*State, error) {
	if err := h.MakeFolders(); err != nil {
		return nil, err
	}

	s := &State{Disk: cmp.Or[volume.Disk](o.Disk, volume.Directory(h.Spool())), Space: volume.NewSpace(string(h))}

	var err error
	if s.Index, err = local.OpenIndex(h.Index(), s.Space); err != nil {
		return nil, WithRecoveryHint(err)
	}
	if err := s.resume(h, keys, o); err != nil {
		return nil, errors.Join(WithRecoveryHint(err), s.Index.Close())
	}
	return s, nil
}

// WithRecoveryHint tells what to do about a damaged index.
func WithRecoveryHint(err error) error {
	if errors.Is(err, local.ErrIndexDamaged) {
		return fmt.Errorf("%w; run `fmsrfs recover` with the same home to rebuild it from the servers, which keeps the spool", err)
	}
	return err
}

func (s *State) resume(h Dir, keys catalog.Keys, o local.SpoolOptions) (err error) {
	if s.Identity, err = IdentityNote(s.Index).Get(); err != nil {
		return err
	}

	switch id := s.Identity; {
	case id.Version == 0:
		return fmt.Errorf("%w: it was never finished", local.ErrIndexDamaged)
	case id.Version > PinnedVersion:
		return fmt.Errorf("%s is a home of version %d, and this fmsrfs knows version %d; upgrade fmsrfs", h, id.Version, PinnedVersion)
	case id.Archive != keys.ArchiveID():
		return errkind.Errorf(errkind.ErrWrongKey, "wrong key: %s is not the key of archive %s; put the right recovery key there", h.Key(), id.Archive)
	}

	behind := s.finishCommit(keys)
	if behind != nil && !s.Identity.Follows() {
		return behind
	}

	shape := s.Identity.Shape
	o.Disk, o.SegmentSize = s.Disk, cmp.Or(o.SegmentSize, int64(min(maxSegmentSize, maxCodedSize*shape.Need/shape.Servers)))
	if s.Spool, err = local.OpenSpool(s.Index, o); err != nil {
		return err
	}

	if behind != nil {
		s.Spool.Unload(errNotLoaded)
	}
	return nil
}

// finishCommit brings the index up to the spool's last commit, which a crash can
// leave it one short of.
func (s *State) finishCommit(keys catalog.Keys) error {
	if err := local.RestorePassed(s.Disk, s.Index); err != nil {
		return err
	}

	head := s.Index.Head()
	saved, found, err := local.LastCommit(s.Disk)
	if err != nil {
		return err
	}

	if saved.Hash() == head.Hash {
		// The hash does not cover the name.
		name := head.Position().Name()
		if saved.Passed == s.Index.Passed() && saved.Name == name {
			return nil
		}
		saved.Name = name
		// A crash came between the two writes that renumber an empty spool.
		return local.SaveCommit(s.Disk, local.Saved{Object: saved.Object, Passed: s.Index.Passed()})
	}

	last, err := keys.OpenCommit(saved.Object)
	switch {
	case errors.Is(err, catalog.ErrUnsupported):
		return err
	case !found || err != nil:
		return fmt.Errorf("%w: the spool's record of the last commit is missing or damaged", local.ErrIndexDamaged)
	case last.Parent != head.Hash:
		return fmt.Errorf("%w: it is at commit %d, and the spool at commit %d", local.ErrIndexDamaged, head.Number, last.Number)
	}
	return s.Index.ApplyPassing(last, saved.Passed)
}

// Close makes what is pending durable, and closes the index.
func (s *State) Close() error { return errors.Join(s.Spool.Close(), s.Index.Close()) }
