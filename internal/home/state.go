package home

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"sync"
	"sync/atomic"

	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
)

var errNotLoaded = errors.New("the index is being rebuilt from the servers; try again when they answer")

// State is a home that is open.
type State struct {
	Home Dir
	// OpeningKeys are those that held when it was opened, and Rotation is one that was unfinished then.
	OpeningKeys catalog.Keys
	Rotation    *Rotation

	editing  sync.Mutex // one change of identity at a time
	identity atomic.Pointer[Identity]

	Disk  volume.Disk
	Space *volume.Space
	Index *local.Index
	Spool *local.Spool
}

// Open opens the index and the spool of a home that is locked. The caller sets the size of segments.
func (h Dir) Open(master integrity.MasterKey, o local.SpoolOptions) (*State, error) {
	if err := h.MakeFolders(); err != nil {
		return nil, err
	}

	s := &State{Home: h, Disk: cmp.Or[volume.Disk](o.Disk, volume.Directory(h.Spool())), Space: volume.NewSpace(string(h))}

	var err error
	if s.Index, err = local.OpenIndexLazily(h.Index(), s.Space); err != nil {
		return nil, WithRecoveryHint(err)
	}
	if err := s.resume(master, o); err != nil {
		return nil, errors.Join(WithRecoveryHint(err), s.Index.Close())
	}
	return s, nil
}

// WithRecoveryHint tells what to do about a damaged index.
func WithRecoveryHint(err error) error {
	if errors.Is(err, local.ErrIndexDamaged) && !errors.Is(err, local.ErrRecover) {
		return fmt.Errorf("%w; %w", err, local.ErrRecover)
	}
	return err
}

// Identity returns what the home knows about its part in the archive.
func (s *State) Identity() Identity { return *s.identity.Load() }

// Assume gives a State its first identity.
func (s *State) Assume(id Identity) { s.identity.Store(&id) }

// EditIdentity changes the identity durably.
func (s *State) EditIdentity(edit func(*Identity)) error {
	s.editing.Lock()
	defer s.editing.Unlock()

	id := s.Identity()
	if edit(&id); reflect.DeepEqual(id, s.Identity()) {
		return nil
	}

	err := IdentityNote(s.Index).Set(id)
	if err == nil {
		s.Assume(id)
	}
	return err
}

// HeadRoster returns the roster of the home's last commit.
func (s *State) HeadRoster() catalog.Roster {
	head, id := s.Index.Head(), s.Identity()
	if head.Number == 0 && id.Roster != nil {
		return *id.Roster
	}
	return head.RosterOr(id.Shape)
}

func (s *State) resume(master integrity.MasterKey, o local.SpoolOptions) error {
	id, err := IdentityNote(s.Index).Get()
	switch s.Assume(id); {
	case err != nil:
		return err
	case id.Version == 0:
		return fmt.Errorf("%w: it was never finished", local.ErrIndexDamaged)
	case id.Version > RosterVersion:
		return fmt.Errorf("%s is a home of version %d, and this fmsrfs knows version %d; upgrade fmsrfs", s.Home, id.Version, RosterVersion)
	}

	if master, err = s.resumeRotation(master); err != nil {
		return err
	}

	keys, fits := catalog.NewKeys(master), true
	if roster := s.Identity().Roster; roster != nil {
		keys, fits = keys.With(*roster)
	}
	if s.OpeningKeys = keys; !fits || id.Archive != keys.ArchiveID() {
		return errkind.Errorf(errkind.ErrWrongKey, "wrong key: %s is not the key that this home of archive %s had; put that one there, "+
			"or run `fmsrfs recover` with the newest", s.Home.Key(), id.Archive)
	}

	behind := s.finishCommit(keys)
	if behind != nil && !id.Follows() {
		return behind
	}

	o.Disk = s.Disk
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
