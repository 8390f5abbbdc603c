package cache

import (
	"errors"
	"fmt"
	"io/fs"
)

// Sync makes every finished update survive a power cut. Order matters to the
// journal, so it syncs all of them and not only one file's.
func (s *Spool) Sync() error {
	s.syncing.Lock()
	defer s.syncing.Unlock()

	unsynced, err := s.unsynced()
	if err != nil || len(unsynced) == 0 {
		return err
	}
	last := unsynced[len(unsynced)-1]

	for _, b := range unsynced {
		err = errors.Join(err, s.syncFile(b.segmentName()), s.syncFile(b.journalName()))
	}
	if last.Number > s.synced.batch {
		err = errors.Join(err, s.disk.Sync())
	}

	s.mu.Lock()
	defer s.mu.Unlock()

	if err != nil {
		s.syncError = fmt.Errorf("syncing the spool: %w", err)
		return s.syncError
	}

	s.synced = place{batch: last.Number, offset: last.JournalSize}
	s.markSynced()
	return nil
}

func (s *Spool) unsynced() (unsynced []Batch, err error) {
	s.mu.RLock()
	defer s.mu.RUnlock()

	for _, b := range s.batches {
		if s.synced.before(place{batch: b.Number, offset: b.JournalSize}) {
			unsynced = append(unsynced, *b)
		}
	}
	return unsynced, s.syncError
}

// syncFile passes over a file that is gone: its batch has been committed.
func (s *Spool) syncFile(name string) error {
	if err := withFile(s.disk, name, false, File.Sync); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// markSynced spares the next start from verifying what is known to be durable.
// Without the mark that start is merely slower, so a failure is no error.
func (s *Spool) markSynced() {
	if len(s.batches) == 0 {
		return
	}
	b := s.batches[len(s.batches)-1]
	size := b.JournalSize

	_ = withFile(s.disk, b.journalName(), false, func(journal File) error {
		return b.appendTo(journal, record{kind: recordSynced, synced: s.synced})
	})

	if s.open == nil {
		s.pending += b.JournalSize - size
	}
	if s.synced == (place{batch: b.Number, offset: size}) {
		s.synced.offset = b.JournalSize
	}
}
