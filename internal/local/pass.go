package local

import (
	"bytes"
	"errors"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/base/wire"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
)

// passedGuard exists while the spool's numbers are not the catalog's. It is a journal
// that the first release cannot read, which would otherwise drop pending batches.
var passedGuard = Batch{Number: 0}.journalName()

// CanPass reports whether a commit of some changes can go ahead of the pending batches. It cannot
// if they hold the rows that such a commit changes, or are already among the committed rows.
// The first release left a spool so. This one only adds the records of rescued segments.
func (s *Spool) CanPass(changes ...catalog.Change) (can bool, err error) {
	if s.index.Ahead() {
		return false, nil
	}

	can = true
	err = s.view(func(base *Snapshot) error {
		pending := make(map[string]bool)
		found := func(change catalog.Change) error {
			_, err := base.Rows().Get(change.Key)
			can = can && change.Key != catalog.HorizonKey && !change.Removed && errors.Is(err, ErrNoRow)
			pending[change.Key] = true
			return nil
		}

		err := errors.Join(s.live(base).eachPending(catalog.SegmentPrefix, "", found), s.live(base).eachPending(catalog.HorizonKey, "", found))
		can = can && !slices.ContainsFunc(changes, func(change catalog.Change) bool { return pending[change.Key] })
		return err
	})
	return can, err
}

// A Sealer makes the commit that follows the index's head. It must take at least
// that many batch numbers, and is told which of the spool's batches it ends with.
// No update runs meanwhile.
type Sealer func(numbers int, last func(catalog.Commit) uint64) (catalog.Commit, error)

// Pass records a commit ahead of the pending batches.
func (s *Spool) Pass(seal Sealer) error {
	s.writing.Lock()
	defer s.writing.Unlock()

	return s.sealAndRecord(seal, 0, func(c catalog.Commit) uint64 {
		s.mu.RLock()
		defer s.mu.RUnlock()

		if len(s.batches) == 0 {
			return c.Through
		}
		return s.committed
	})
}

// sealAndRecord keeps updates out until the commit is recorded, even if that takes
// another try: one of them could lean on a blob that the commit removes.
func (s *Spool) sealAndRecord(seal Sealer, numbers int, last func(catalog.Commit) uint64) error {
	if err := s.index.space.ForIndex(0); err != nil {
		return err
	}

	c, err := seal(numbers, last)
	if err != nil {
		return err
	}

	if err = s.Record(c, last(c)); err != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.unrecorded = err
	}
	return err
}

// EachPending closes the open batch, and visits every change that is not committed,
// also those that a later one has undone.
func (s *Spool) EachPending(visit func(catalog.Change) error) error {
	if _, err := s.Cut(); err != nil {
		return err
	}

	closed, _ := s.Closed(s.Committed(), -1)
	for _, b := range closed {
		changes, err := s.Changes(b)
		if err != nil && b.Number > s.Committed() {
			return err
		}
		for _, change := range changes {
			if err := visit(change); err != nil {
				return err
			}
		}
	}
	return nil
}

// realign gives an empty spool the catalog's numbers again.
func (s *Spool) realign() error {
	if s.index.Passed() == 0 {
		return nil
	}

	s.writing.Lock()
	defer s.writing.Unlock()
	if s.Pending() > 0 {
		return nil
	}

	saved, _, err := LastCommit(s.disk)
	if err != nil {
		return err
	}
	if err := s.index.setPassed(0); err != nil {
		return err
	}

	s.mu.Lock()
	s.committed = s.index.Head().Through
	s.next = s.committed + 1
	s.mu.Unlock()

	return SaveCommit(s.disk, Saved{Object: saved.Object})
}

func guardOf(saved Saved) []byte {
	w, hash := wire.Writer(record{kind: recordPassed}.encode()), saved.Hash()
	w.Fixed(hash[:])
	w.Uint(saved.Passed)
	return w
}

// RestorePassed repairs a home in which the first release's recover has run. That keeps the
// pending batches and the guard, and forgets how they are numbered.
func RestorePassed(disk volume.Disk, index *Index) error {
	guard, err := volume.ReadIfThere(disk, passedGuard)
	if err != nil || guard == nil || index.Passed() != 0 {
		return err
	}
	saved, _, err := LastCommit(disk)
	if err != nil || saved.Passed != 0 || saved.Hash() != index.Head().Hash {
		return err
	}

	start := guardOf(saved)
	number, isOfHead := bytes.CutPrefix(guard, start[:len(start)-1])
	if passed, err := catalog.DecodeNumber(number); isOfHead && err == nil {
		return index.setPassed(passed)
	}
	return nil
}

// LastChanges visits the last pending change of each key with a prefix.
func (s *Spool) LastChanges(prefix string, visit func(catalog.Change)) error {
	return s.view(func(base *Snapshot) error {
		return s.live(base).eachPending(prefix, "", func(change catalog.Change) error { visit(change); return nil })
	})
}
