package local

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/local/volume"
)

// syncedFile repeats the last mark, so that a journal that is gone or cut short is missed.
const syncedFile = "synced"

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
	if err := volume.WithFile(s.disk, name, false, volume.File.Sync); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// markSynced lets the next start tell damage from a crash's tear, and spares it from
// verifying what is durable. The data is safe without the mark, so a failure is no error.
func (s *Spool) markSynced() {
	if len(s.batches) == 0 {
		return
	}
	b := s.batches[len(s.batches)-1]
	size := b.JournalSize

	_ = volume.WithFile(s.disk, b.journalName(), false, func(journal volume.File) error {
		return b.appendTo(journal, record{kind: recordSynced, synced: s.synced})
	})

	_ = volume.WithFile(s.disk, syncedFile, true, func(file volume.File) error {
		_, err := file.WriteAt(record{kind: recordSynced, synced: s.synced}.encode(), 0)
		return err
	})

	if s.open == nil {
		s.pending += b.JournalSize - size
	}
	if s.synced == (place{batch: b.Number, offset: size}) {
		s.synced.offset = b.JournalSize
	}
}

// lastSynced returns the place up to which the spool is known to have been durable.
func lastSynced(disk volume.Disk, numbers []uint64) (place, error) {
	repeated, err := volume.ReadIfThere(disk, syncedFile)
	if err != nil {
		return place{}, err
	}

	synced := lastMark(repeated)
	for _, number := range slices.Backward(numbers) {
		journal, err := readJournal(disk, number)
		if err != nil {
			return place{}, err
		}

		if mark := lastMark(journal); synced.before(mark) {
			return mark, nil
		} else if mark.batch != 0 {
			break
		}
	}
	return synced, nil
}

// lastMark returns the place that a journal last calls durable. It looks past a
// record that is not whole, since only a later mark tells damage from a torn tail.
func lastMark(journal []byte) (synced place) {
	for len(journal) > 0 {
		journal = journal[eachRecord(journal, func(_ int64, rec record) bool {
			if rec.kind == recordSynced {
				synced = rec.synced
			}
			return true
		}):]
		journal = journal[damagedLength(journal):]
	}
	return synced
}
