package cache

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/fmsrfs/fmsrfs/internal/base/wire"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

// The newest commit is kept whole in the spool. A restart thus sends the very
// same bytes under the same name, finishes an interrupted Apply, and notices a
// rollback even when the index is lost.
const commitFile = "commit"

// LastCommit returns the newest commit that a home has made or seen, as stored.
// It is false if there is none.
func LastCommit(disk Disk) (catalog.Object, bool, error) {
	data, err := readFile(disk, commitFile)
	if errors.Is(err, fs.ErrNotExist) {
		return catalog.Object{}, false, nil
	} else if err != nil {
		return catalog.Object{}, false, err
	}

	r := wire.NewReader(data)
	return catalog.Object{Name: r.Text(), Data: r.Bytes()}, true, nil // its signature judges it
}

// SaveCommit replaces what LastCommit returns, atomically and durably.
func SaveCommit(disk Disk, o catalog.Object) error {
	const temporary = commitFile + ".new"

	var w wire.Writer
	w.String(o.Name)
	w.Bytes(o.Data)

	err := withFile(disk, temporary, true, func(file File) error {
		if _, err := file.WriteAt(w, 0); err != nil {
			return err
		}
		return file.Sync()
	})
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

// Record makes a commit of this home's batches the local head. It can be
// repeated after a failure.
func (s *Spool) Record(c catalog.Commit) error {
	if err := s.index.space.forIndex(int64(len(c.Object.Data))); err != nil {
		return err
	}
	if err := SaveCommit(s.disk, c.Object); err != nil {
		return err
	}
	if err := s.index.Apply(c); err != nil {
		return err
	}

	for _, batch := range c.Batches {
		s.forget(batch)
	}
	return nil
}

// Follow applies another home's commit. Readers see all of it or none.
func (s *Spool) Follow(c catalog.Commit) error {
	if err := SaveCommit(s.disk, c.Object); err != nil {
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

	if s.unusable = s.index.reset(); s.unusable == nil {
		s.unusable = errors.Join(SaveCommit(s.disk, head), fill(s.index))
	}
	return s.unusable
}
