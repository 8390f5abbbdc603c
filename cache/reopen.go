package cache

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// keptSuffix marks files that hold or follow damage in the spool. They are out of use.
const keptSuffix = ".damaged"

// OpenSpool replays what an earlier process left, up to the first operation that
// did not reach the disk whole. warning is set if that loses something that had
// been synced, which only a failing disk causes.
func OpenSpool(index *Index, o SpoolOptions) (s *Spool, warning string, err error) {
	const batchesInSpool = 4 // so that writing and uploading overlap

	s = &Spool{
		disk: o.Disk, index: index, limit: o.Limit, segmentSize: min(o.SegmentSize, o.Limit/batchesInSpool),
		maxOverlay: maxOverlay, overlay: newOverlay(), bySegment: make(map[segment.ID]uint64),
		next: index.Head().Through + 1, changed: make(chan struct{}),
	}

	numbers, err := BatchNumbers(o.Disk)
	if err != nil {
		return nil, "", err
	}
	durable, err := lastSynced(o.Disk, numbers)
	if err != nil {
		return nil, "", err
	}

	torn, rest, err := s.replayAll(numbers, durable)
	if err != nil {
		return nil, "", err
	}

	end := place{batch: s.next}
	if torn != nil {
		end = place{batch: torn.Number, offset: torn.JournalSize}
	}
	if end.batch <= index.lastBatch() {
		return nil, "", fmt.Errorf("%w: it holds changes whose data has gone from the spool", ErrIndexDamaged)
	}

	damaged := end.before(durable)
	if damaged {
		warning = fmt.Sprintf("the spool is damaged in batch %d, so later changes are lost; "+
			"their files are kept as *%s in the spool; check the local disk", end.batch, keptSuffix)
	}
	return s, warning, s.cutOff(torn, rest, damaged)
}

// BatchNumbers returns the numbers of the batches on a disk, in order.
func BatchNumbers(disk Disk) (numbers []uint64, err error) {
	names, err := disk.List()

	for _, name := range names {
		var b Batch
		_, scanErr := fmt.Sscanf(name, "%x", &b.Number)
		if scanErr == nil && (name == b.journalName() || name == b.segmentName()) {
			numbers = append(numbers, b.Number)
		}
	}

	slices.Sort(numbers)
	return slices.Compact(numbers), err
}

func readJournal(disk Disk, number uint64) ([]byte, error) {
	journal, err := readFile(disk, Batch{Number: number}.journalName())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return journal, err
}

func lastSynced(disk Disk, numbers []uint64) (synced place, err error) {
	for _, number := range slices.Backward(numbers) {
		journal, err := readJournal(disk, number)
		synced = lastMark(journal)
		if err != nil || synced.batch != 0 {
			return synced, err
		}
	}
	return synced, nil
}

// lastMark returns the place that a journal last calls durable. It looks past a
// record that is not whole, since only a later mark tells damage from a torn tail.
func lastMark(journal []byte) (synced place) {
	for len(journal) > 0 {
		intact := eachRecord(journal, func(_ int64, rec record) bool {
			if rec.kind == recordSynced {
				synced = rec.synced
			}
			return true
		})
		journal = skipToMark(journal[intact:])
	}
	return synced
}

// replayAll returns the batch that is torn, if any, and those that come after it or
// after a gap.
func (s *Spool) replayAll(numbers []uint64, durable place) (torn *Batch, rest []uint64, err error) {
	committed := s.index.Head().Through

	for i, number := range numbers {
		if number > s.next {
			return nil, numbers[i:], nil
		}

		b, whole, err := s.replay(number, durable)
		if err != nil {
			return nil, nil, err
		}
		if number > committed && b.JournalSize == 0 {
			return nil, numbers[i:], nil
		}

		s.batches, s.bySegment[b.Segment] = append(s.batches, b), number
		s.pending += b.size()
		s.next = max(s.next, number+1)

		if number > committed && !whole {
			return b, numbers[i+1:], nil
		}
	}
	return nil, nil, nil
}

// replay reads one batch into the overlay, as far as it is intact.
func (s *Spool) replay(number uint64, durable place) (b *Batch, whole bool, err error) {
	journal, err := readJournal(s.disk, number)
	if err != nil {
		return nil, false, err
	}

	b = &Batch{Number: number}
	needed := number > s.index.lastBatch()

	buf := blob.Borrow()
	defer buf.Release()

	b.JournalSize = eachRecord(journal, func(offset int64, rec record) bool {
		switch rec.kind {
		case recordBegin:
			b.Segment = rec.segment
		case recordEnd:
			whole = true
		case recordUpdate:
			if needed && !(place{number, offset}).before(durable) {
				var intact bool
				if intact, err = s.hasContent(b, rec, buf.Bytes); !intact {
					return false
				}
			}

			b.SegmentSize += rec.contentSize
			for _, change := range rec.changes {
				if needed {
					s.overlay.set(pendingRow{Change: change, batch: number})
				}
			}
		case recordSynced:
		}
		return true
	})

	if isUnknown(journal[b.JournalSize:]) {
		return nil, false, fmt.Errorf("a newer fmsrfs wrote the spool's file %s; upgrade fmsrfs", b.journalName())
	}
	return b, whole, err
}

func (s *Spool) hasContent(b *Batch, rec record, buf []byte) (bool, error) {
	if rec.contentSize == 0 || rec.contentSize > int64(len(buf)) {
		return rec.contentSize == 0, nil
	}

	content := buf[:rec.contentSize]
	err := readAt(s.disk, b.segmentName(), b.SegmentSize, content)
	if errors.Is(err, io.EOF) || errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil && checksum(content) == rec.contentSum, err
}

// cutOff removes what could not be replayed, or with keep sets it aside.
func (s *Spool) cutOff(torn *Batch, later []uint64, keep bool) error {
	if torn == nil {
		return s.discard(later, keep)
	}
	if keep {
		if err := errors.Join(s.keepCopy(torn.journalName()), s.keepCopy(torn.segmentName()), s.disk.Sync()); err != nil {
			return fmt.Errorf("keeping a copy of a damaged batch: %w", err)
		}
	}

	// The later batches go first: once this one is closed, nothing shows that they do
	// not follow on from it.
	if err := s.discard(later, keep); err != nil {
		return err
	}

	intact := torn.JournalSize
	return withFile(s.disk, torn.journalName(), false, func(journal File) error {
		if err := journal.Truncate(intact); err != nil {
			return err
		}
		if err := torn.appendTo(journal, record{kind: recordEnd}); err != nil {
			return err
		}
		s.pending += torn.JournalSize - intact

		// Otherwise another power cut could bring the cut-off records back.
		return journal.Sync()
	})
}

func (s *Spool) keepCopy(name string) error {
	data, err := readFile(s.disk, name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}

	return withFile(s.disk, name+keptSuffix, true, func(file File) error {
		if _, err := file.WriteAt(data, 0); err != nil {
			return err
		}
		return file.Sync()
	})
}

// Clear removes all batches from a disk.
func Clear(disk Disk) error {
	numbers, err := BatchNumbers(disk)
	if err != nil {
		return err
	}
	return (&Spool{disk: disk}).discard(numbers, false)
}

// discard takes batches out of the spool, durably: their numbers are used again.
func (s *Spool) discard(numbers []uint64, keep bool) (err error) {
	if len(numbers) == 0 {
		return nil
	}

	for _, number := range numbers {
		b := Batch{Number: number}
		for _, name := range []string{b.journalName(), b.segmentName()} {
			if !keep {
				err = errors.Join(err, s.disk.Remove(name))
			} else if renameErr := s.disk.Rename(name, name+keptSuffix); !errors.Is(renameErr, fs.ErrNotExist) {
				err = errors.Join(err, renameErr)
			}
		}
	}
	return errors.Join(err, s.disk.Sync())
}
