package local

import (
	"errors"

	"github.com/fmsrfs/fmsrfs/internal/base/wire"
	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// Remains is all that can still be read of some batches.
type Remains struct {
	// Changes has the last change of each row.
	Changes map[string]catalog.Change
	// Gaps counts the places where operations are lost.
	Gaps int
	// Suspects are the keys that damaged records seem to name.
	Suspects []string

	// Stranded means that the archive has gone on without these batches.
	Stranded bool
	// Base is then the commit that they go on from; 0 if that is not known.
	Base uint64
	// Commit is the home's own commit before them, if the archive lacks that too.
	Commit catalog.Object
	// Line is all of its commits that the archive lacks, if they are known.
	Line Line

	disk     volume.Disk
	blobs    map[blob.ID]remainingBlob
	segments map[segment.ID]bool
}

type remainingBlob struct {
	file string
	at   catalog.Location
}

// ReadAside reads the batches that are set aside.
func ReadAside(disk volume.Disk) (*Remains, error) {
	r := newRemains(disk)

	stranded, err := volume.ReadIfThere(disk, strandedFile)
	if err != nil {
		return nil, err
	}
	saved, _, err := readCommit(disk, commitFile+asideSuffix)
	if err != nil {
		return nil, err
	}
	r.Stranded, r.Commit = stranded != nil, saved.Object

	note := wire.NewReader(stranded) // it reads as zeros if it is damaged
	if r.Base = note.Uint(); note.Bool() {
		r.Gaps++
	}

	line, err := volume.ReadIfThere(disk, lineFile)
	if err != nil {
		return nil, err
	}
	var whole bool
	if r.Line, whole = decodeLine(line); line != nil && !whole {
		r.Gaps++
	}

	marks, err := volume.ReadIfThere(disk, syncedAside)
	if err != nil {
		return nil, err
	}
	first, _ := decodeRecord(marks)
	return r, r.read(asideSuffix, first.synced.batch, lastMark(marks))
}

// ReadAll reads every batch on a disk, in the queue or aside, and changes nothing.
func ReadAll(disk volume.Disk) (*Remains, error) {
	r := newRemains(disk)

	numbers, err := BatchNumbers(disk)
	if err != nil {
		return nil, err
	}
	durable, err := lastSynced(disk, numbers)
	if err != nil {
		return nil, err
	}
	return r, errors.Join(r.read("", 0, durable), r.read(asideSuffix, 0, place{}))
}

func newRemains(disk volume.Disk) *Remains {
	return &Remains{Changes: make(map[string]catalog.Change), disk: disk, blobs: make(map[blob.ID]remainingBlob), segments: make(map[segment.ID]bool)}
}

// read takes in the batches with a suffix. They should start with first, unless that is 0.
func (r *Remains) read(suffix string, first uint64, durable place) error {
	numbers, err := numbersWithSuffix(r.disk, suffix)
	if err != nil {
		return err
	}

	end := place{batch: first}
	for _, number := range numbers {
		if end.batch != 0 && end.batch < number && end.before(durable) {
			r.Gaps++
		}
		if err := r.readBatch(Batch{Number: number}, suffix, durable); err != nil {
			return err
		}
		end = place{batch: number + 1}
	}

	if end.batch != 0 && end.before(durable) {
		r.Gaps++
	}
	return nil
}

func (r *Remains) readBatch(b Batch, suffix string, durable place) error {
	journal, err := volume.ReadIfThere(r.disk, b.journalName()+suffix)
	if err != nil {
		return err
	}

	closed, offset := false, 0
	for offset < len(journal) {
		rec, length := decodeRecord(journal[offset:])
		if length == 0 {
			length = damagedLength(journal[offset:])
			synced := place{b.Number, int64(offset)}.before(durable)

			// Damage of the size of a mark has hit a mark.
			if (synced || isRotten(journal[offset:])) && length > maxMarkSize && !closed {
				r.Gaps++
				r.Suspects = append(r.Suspects, guessKeys(journal[offset:offset+length])...)
			}
			closed = closed || isDamagedEnd(journal[offset:offset+length])
		}

		closed = closed || rec.kind == recordEnd
		r.take(rec, b.segmentName()+suffix)
		offset += length
	}

	if !closed && (place{b.Number, int64(offset)}).before(durable) {
		r.Gaps++
	}
	return nil
}

func (r *Remains) take(rec record, segmentFile string) {
	for _, change := range rec.changes {
		r.Changes[change.Key] = change

		if at, err := catalog.DecodeLocation(change.Value); err == nil && change.Key[:1] == catalog.BlobPrefix && rec.contentSize > 0 {
			r.blobs[blob.ID([]byte(change.Key[1:]))] = remainingBlob{segmentFile, at}
			r.segments[at.Segment] = true
		}
	}
}

// Holds reports whether a segment is among the batches.
func (r *Remains) Holds(id segment.ID) bool { return r.segments[id] }

// Sealed returns what the batches hold of a blob, unverified; nil if nothing.
func (r *Remains) Sealed(id blob.ID) []byte {
	b, found := r.blobs[id]
	if !found {
		return nil
	}

	sealed := make([]byte, b.at.Length)
	if readAt(r.disk, b.file, int64(b.at.Offset), sealed) != nil {
		return nil
	}
	return sealed
}

// guessKeys finds the keys of inodes and names in a damaged record, by their lengths
// and first bytes. It serves only to name what may be lost.
func guessKeys(damaged []byte) (keys []string) {
	for i := 0; i+catalog.NumberedKeySize < len(damaged); i++ {
		size, key := int(damaged[i]), string(damaged[i+1:min(i+1+int(damaged[i]), len(damaged))])
		if len(key) < catalog.NumberedKeySize || key[1] != 0 {
			continue
		}

		isInode := key[:1] == catalog.InodePrefix && size == catalog.NumberedKeySize
		if isInode || (key[:1] == catalog.EntryPrefix && size > catalog.NumberedKeySize) {
			keys = append(keys, key)
		}
	}
	return keys
}
