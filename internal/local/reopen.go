package local

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// OpenSpool replays what an earlier process left, up to the first operation that did
// not reach the disk whole. What follows a crash's tear is dropped. What follows
// damage is set aside, for ReadAside.
func OpenSpool(index *Index, o SpoolOptions) (*Spool, error) {
	committed := index.Head().Through - index.Passed()
	s := &Spool{
		disk: o.Disk, index: index, limit: o.Limit,
		maxOverlay: maxOverlay, overlay: newOverlay(), bySegment: make(map[segment.ID]uint64),
		committed: committed, next: committed + 1, changed: make(chan struct{}),
	}

	s.SetSegmentSize(o.SegmentSize)

	r := replay{Spool: s}
	var err error
	if r.numbers, err = BatchNumbers(o.Disk); err != nil {
		return nil, err
	}
	if r.durable, err = lastSynced(o.Disk, r.numbers); err != nil {
		return nil, err
	}
	if s.spilled, err = index.number(spilledKey); err != nil {
		return nil, err
	}
	if s.spilled <= committed {
		if err := r.dropSpill(); err != nil {
			return nil, err
		}
	}

	if err := r.run(); err != nil {
		return nil, err
	}

	switch end := r.end(); {
	case index.Ahead() && end.batch <= index.lastBatch():
		return nil, fmt.Errorf("%w: it holds changes whose data has gone from the spool", ErrIndexDamaged)
	case end.batch <= s.spilled:
		// The spilled rows include some of what is now lost.
		if err := r.dropSpill(); err != nil {
			return nil, err
		}
		return OpenSpool(index, o)
	}
	return s, r.cutOff()
}

// replay is an OpenSpool under way.
type replay struct {
	*Spool
	numbers []uint64
	durable place

	// torn is the batch in which the replay ended, if any, and later those after it.
	torn  *Batch
	later []uint64
	// rotten means that what ended the replay is no mere tear in the journal, synced or not.
	rotten bool
}

func (r *replay) dropSpill() error {
	r.spilled = 0
	return r.index.dropSpill()
}

func (r *replay) end() place {
	if r.torn != nil {
		return place{batch: r.torn.Number, offset: r.torn.JournalSize}
	}
	return place{batch: r.next}
}

// BatchNumbers returns the numbers of the batches on a disk, in order.
func BatchNumbers(disk volume.Disk) ([]uint64, error) { return numbersWithSuffix(disk, "") }

func numbersWithSuffix(disk volume.Disk, suffix string) (numbers []uint64, err error) {
	names, err := disk.List()
	for _, name := range names {
		var b Batch
		_, scanErr := fmt.Sscanf(name, "%x", &b.Number)
		if scanErr == nil && b.Number > 0 && (name == b.journalName()+suffix || name == b.segmentName()+suffix) {
			numbers = append(numbers, b.Number)
		}
	}

	slices.Sort(numbers)
	return slices.Compact(numbers), err
}

func readJournal(disk volume.Disk, number uint64) ([]byte, error) {
	return volume.ReadIfThere(disk, Batch{Number: number}.journalName())
}

func (r *replay) run() error {
	for i, number := range r.numbers {
		if number > r.next {
			r.later = r.numbers[i:]
			return nil
		}

		b, whole, err := r.batch(number)
		if err != nil {
			return err
		}
		if number > r.committed && b.JournalSize == 0 {
			r.later = r.numbers[i:]
			return nil
		}

		r.batches, r.bySegment[b.Segment] = append(r.batches, b), number
		r.pending += b.size()
		r.next = max(r.next, number+1)

		if number > r.committed && !whole {
			r.torn, r.later = b, r.numbers[i+1:]
			return nil
		}

		if r.overlay.size > r.maxOverlay && number < r.durable.batch {
			if err := r.spill(number); err != nil {
				return err
			}
		}
	}
	return nil
}

// batch reads one batch into the overlay, as far as it is intact.
func (r *replay) batch(number uint64) (b *Batch, whole bool, err error) {
	journal, err := readJournal(r.disk, number)
	if err != nil {
		return nil, false, err
	}

	b = &Batch{Number: number}
	needed := number > max(r.index.lastBatch()-r.index.Passed(), r.spilled)
	buf := blob.Borrow()
	defer buf.Release()

	b.JournalSize = eachRecord(journal, func(offset int64, rec record) bool {
		switch rec.kind {
		case recordBegin:
			b.Segment = rec.segment
		case recordEnd:
			whole = true
		case recordUpdate:
			if needed && !(place{number, offset}).before(r.durable) {
				var torn bool
				if torn, err = r.contentIsTorn(b, rec, buf.Bytes); torn || err != nil {
					r.rotten = true // the operation had returned, so its loss must be told
					return false
				}
			}

			b.SegmentSize += rec.contentSize
			for _, change := range rec.changes {
				if needed {
					r.overlay.set(pendingRow{Change: change, batch: number})
				}
			}
		}
		return true
	})

	rest := journal[b.JournalSize:]
	if isUnknown(rest) {
		return nil, false, fmt.Errorf("a newer fmsrfs wrote the spool's file %s; upgrade fmsrfs", b.journalName())
	}
	if number > r.committed && !whole {
		r.rotten = r.rotten || isRotten(rest)
	}
	return b, whole, err
}

// contentIsTorn is false for content that is merely wrong: the upload reports that.
func (r *replay) contentIsTorn(b *Batch, rec record, buf []byte) (bool, error) {
	if rec.contentSize == 0 || rec.contentSize > int64(len(buf)) {
		return rec.contentSize != 0, nil
	}

	content := buf[:rec.contentSize]
	err := readAt(r.disk, b.segmentName(), b.SegmentSize, content)
	if errors.Is(err, io.EOF) || errors.Is(err, fs.ErrNotExist) {
		return true, nil
	}
	return checksum(content) != rec.contentSum && (hasHole(content) || endsInHole(content)), err
}

// cutOff takes what could not be replayed out of the queue.
func (r *replay) cutOff() error {
	begun, err := HasAside(r.disk)
	if err != nil {
		return err
	}

	rest := r.later
	if r.torn != nil {
		rest = append([]uint64{r.torn.Number}, rest...)
	}

	// The later batches go first: once the torn one is closed, nothing shows that they
	// do not follow on from it.
	if r.rotten || r.end().before(r.durable) || (begun && len(rest) > 0) {
		err = r.setAside()
	} else {
		err = discard(r.disk, r.later)
	}
	if err != nil || r.torn == nil {
		return err
	}
	return r.closeTorn()
}

// Clear removes all batches from a disk.
func Clear(disk volume.Disk) error {
	numbers, err := BatchNumbers(disk)
	if err != nil {
		return err
	}
	return errors.Join(discard(disk, numbers), disk.Remove(syncedFile), disk.Remove(passedGuard))
}

// discard takes batches out of the spool, durably: their numbers are used again.
func discard(disk volume.Disk, numbers []uint64) (err error) {
	if len(numbers) == 0 {
		return nil
	}

	for _, number := range numbers {
		b := Batch{Number: number}
		err = errors.Join(err, disk.Remove(b.journalName()), disk.Remove(b.segmentName()))
	}
	return errors.Join(err, disk.Sync())
}
