package local

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	journalNameFormat = "%016x.journal"
	segmentNameFormat = "%016x.segment"
)

// ErrJournalDamaged reports a journal that has gone bad since the spool was opened.
// Its changes are still among the live rows, so a Squash writes them anew.
var ErrJournalDamaged = errors.New("a journal in the spool is damaged")

// Batch describes consecutive operations that wait in the spool: a journal of
// their changes, and a segment of the sealed blobs that they added.
type Batch struct {
	Number      uint64
	Segment     segment.ID
	SegmentSize int64
	JournalSize int64
}

func (b Batch) journalName() string { return fmt.Sprintf(journalNameFormat, b.Number) }
func (b Batch) segmentName() string { return fmt.Sprintf(segmentNameFormat, b.Number) }
func (b Batch) size() int64         { return b.SegmentSize + b.JournalSize }

// openBatch is the batch that takes new operations.
type openBatch struct {
	*Batch
	journal, content volume.File
	began, touched   time.Time
}

func beginBatch(disk volume.Disk, number uint64) (*openBatch, error) {
	b := &openBatch{Batch: &Batch{Number: number, Segment: segment.NewID()}, began: time.Now()}
	b.touched = b.began

	var err error
	if b.content, err = disk.Open(b.segmentName(), true); err != nil {
		return nil, err
	}
	if b.journal, err = disk.Open(b.journalName(), true); err != nil {
		return nil, errors.Join(err, b.content.Close())
	}
	if err := b.appendTo(b.journal, record{kind: recordBegin, segment: b.Segment}); err != nil {
		return nil, errors.Join(err, b.closeFiles())
	}
	return b, nil
}

// appendTo writes at the known end, so what a failed write left is overwritten.
func (b *Batch) appendTo(journal volume.File, rec record) error {
	data := rec.encode()
	if _, err := journal.WriteAt(data, b.JournalSize); err != nil {
		return errors.Join(err, journal.Truncate(b.JournalSize))
	}

	b.JournalSize += int64(len(data))
	return nil
}

// add writes the content before the record that names it.
func (b *openBatch) add(changes []catalog.Change, content []byte) error {
	if len(content) > 0 {
		if _, err := b.content.WriteAt(content, b.SegmentSize); err != nil {
			return err
		}
	}

	rec := record{kind: recordUpdate, changes: changes, contentSize: int64(len(content)), contentSum: checksum(content)}
	if err := b.appendTo(b.journal, rec); err != nil {
		return err
	}

	b.SegmentSize += rec.contentSize
	b.touched = time.Now()
	return nil
}

func (b *openBatch) closeFiles() error { return errors.Join(b.journal.Close(), b.content.Close()) }

func (b Batch) eachUpdate(disk volume.Disk, visit func(record)) error {
	journal := make([]byte, b.JournalSize)
	if err := readAt(disk, b.journalName(), 0, journal); err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, fs.ErrNotExist) {
		return err
	}

	intact := eachRecord(journal, func(_ int64, rec record) bool {
		if rec.kind == recordUpdate {
			visit(rec)
		}
		return true
	})
	if intact < b.JournalSize {
		return fmt.Errorf("%w: %s, at byte %d; check the local disk", ErrJournalDamaged, b.journalName(), intact)
	}
	return nil
}

func readAt(disk volume.Disk, name string, offset int64, buf []byte) error {
	return volume.WithFile(disk, name, false, func(file volume.File) error {
		_, err := file.ReadAt(buf, offset)
		return err
	})
}

// Changes returns the net effect of a closed batch, in key order.
func (s *Spool) Changes(b Batch) ([]catalog.Change, error) {
	const typicalChange = 48
	all := make([]catalog.Change, 0, b.JournalSize/typicalChange)
	places := make(map[string]int, cap(all)/2)

	err := b.eachUpdate(s.disk, func(rec record) {
		for _, change := range rec.changes {
			if i, seen := places[change.Key]; seen {
				all[i] = change
			} else {
				places[change.Key], all = len(all), append(all, change)
			}
		}
	})

	slices.SortFunc(all, func(a, b catalog.Change) int { return strings.Compare(a.Key, b.Key) })
	return all, err
}

// ReadSegment fills data with a closed batch's segment. It returns the ranges
// that the local disk has spoilt since they were written.
func (s *Spool) ReadSegment(b Batch, data []byte) (spoilt []segment.Range, err error) {
	// A file that is gone or cut short will not come back, and must not hold up the rest.
	// What data held before is somebody's plaintext, and must not stand in for it.
	if err = readAt(s.disk, b.segmentName(), 0, data); errors.Is(err, fs.ErrNotExist) || errors.Is(err, io.EOF) {
		clear(data)
		err = readAt(s.disk, b.segmentName(), 0, data)
	}
	if errors.Is(err, syscall.EIO) {
		return nil, fmt.Errorf("%w; if the disk cannot read it, delete that file to give up its content", err)
	} else if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, io.EOF) {
		return nil, err
	}

	var next segment.Range
	err = b.eachUpdate(s.disk, func(rec record) {
		next = segment.Range{Start: next.End, End: next.End + int(rec.contentSize)}

		switch last := len(spoilt) - 1; {
		case checksum(data[next.Start:next.End]) == rec.contentSum:
		case last >= 0 && spoilt[last].End == next.Start:
			spoilt[last].End = next.End
		default:
			spoilt = append(spoilt, next)
		}
	})
	return spoilt, err
}

// ReadBlob reads a blob that waits in the spool, unverified. It is false if the blob is not
// there, or the disk has lost it. An error says nothing about the blob.
func (s *Spool) ReadBlob(at catalog.Location, sealed []byte) (bool, error) {
	s.mu.RLock()
	b, pending := s.bySegment[at.Segment]
	s.mu.RUnlock()
	if !pending {
		return false, nil
	}

	err := readAt(s.disk, fmt.Sprintf(segmentNameFormat, b), int64(at.Offset), sealed)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, io.EOF) || errors.Is(err, syscall.EIO) {
		return false, nil
	}
	return err == nil, err
}
