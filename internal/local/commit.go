package local

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/fmsrfs/fmsrfs/internal/base/wire"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
)

// The newest commit is kept whole in the spool. A restart thus sends the very
// same bytes under the same name, finishes an interrupted Apply, and notices a
// rollback even when the index is lost.
const commitFile = "commit"

// Saved is the newest commit that a home has made or seen.
type Saved struct {
	catalog.Object
	// Passed is how far the catalog's batch numbers are ahead of the spool's. Each
	// commit that passes pending batches takes a number that one of them would have had.
	Passed uint64
}

// LastCommit returns what SaveCommit stored. It is false if there is nothing. The
// object's signature tells whether it is damaged.
func LastCommit(disk volume.Disk) (Saved, bool, error) { return readCommit(disk, commitFile) }

func readCommit(disk volume.Disk, name string) (saved Saved, found bool, err error) {
	data, err := volume.ReadFile(disk, name)
	if errors.Is(err, fs.ErrNotExist) {
		return saved, false, nil
	} else if err != nil {
		return saved, false, err
	}

	r := wire.NewReader(data)
	saved.Object = catalog.Object{Name: r.Text(), Data: r.Bytes()}
	if r.More() {
		// The signature does not cover this number, so it stands twice.
		if saved.Passed = r.Uint(); r.Uint() != saved.Passed || r.End() != nil {
			return Saved{}, true, nil
		}
	}
	return saved, true, nil
}

// SaveCommit replaces what LastCommit returns, atomically and durably.
func SaveCommit(disk volume.Disk, saved Saved) error {
	const temporary = commitFile + ".new"

	var w wire.Writer
	w.String(saved.Name)
	w.Bytes(saved.Data)

	var err error
	if saved.Passed > 0 {
		w.Uint(saved.Passed)
		w.Uint(saved.Passed)
		err = volume.WriteFile(disk, passedGuard, guardOf(saved))
	} else {
		err = disk.Remove(passedGuard)
	}

	if err == nil {
		err = volume.WriteFile(disk, temporary, w)
	}
	if err == nil {
		err = disk.Rename(temporary, commitFile)
	}
	if err == nil {
		err = disk.Sync()
	}
	if err != nil {
		return fmt.Errorf("saving the commit in the spool: %w", err)
	}
	return nil
}

// Committed returns the number of the last batch that a commit has taken.
func (s *Spool) Committed() uint64 {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.committed
}

// Record makes a commit the local head. It has taken the spool's batches up to last.
// It can be repeated after a failure.
func (s *Spool) Record(c catalog.Commit, last uint64) error {
	passed := c.Through - last

	if err := s.index.space.ForIndex(int64(len(c.Object.Data))); err != nil {
		return err
	}
	if err := SaveCommit(s.disk, Saved{Object: c.Object, Passed: passed}); err != nil {
		return err
	}
	if err := s.index.ApplyPassing(c, passed); err != nil {
		return err
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	s.committed, s.next, s.unrecorded = last, max(s.next, last+1), nil
	s.overlay.forgetThrough(last)
	return nil
}

// Follow applies another home's commit. Readers see all of it or none.
func (s *Spool) Follow(c catalog.Commit) error {
	if err := SaveCommit(s.disk, Saved{Object: c.Object}); err != nil {
		return err
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	s.unusable = s.index.Apply(c)
	return s.unusable
}

// Unload makes the index unreadable until a Reload succeeds.
func (s *Spool) Unload(reason error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unusable = reason
}

// Loaded reports whether the index can be read.
func (s *Spool) Loaded() bool { return s.view(func(*Snapshot) error { return nil }) == nil }

// Reload empties the index and has fill load it again, up to head. Readers wait.
func (s *Spool) Reload(head catalog.Object, fill func(catalog.Table) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()

	s.reloads++
	if s.unusable = s.index.reset(); s.unusable == nil {
		s.unusable = errors.Join(SaveCommit(s.disk, Saved{Object: head}), fill(s.index))
	}
	return s.unusable
}
