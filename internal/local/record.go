package local

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"

	"github.com/fmsrfs/fmsrfs/internal/base/wire"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// recordKind says what a record of a batch's journal holds.
type recordKind uint64

const (
	recordBegin  recordKind = iota + 1 // the segment's ID; always first
	recordUpdate                       // one operation, with the checksum of the bytes it added to the segment
	recordSynced                       // all before this place in the spool is durable
	recordEnd                          // no update follows
	recordPassed                       // only in passedGuard, and never decoded
)

const (
	// frameSize is the length and checksum before each record.
	frameSize = 4 + 4
	endSize   = frameSize + 1
	// maxMarkSize bounds the records that are no updates, and is less than any file's update.
	maxMarkSize = frameSize + 1 + len(segment.ID{})
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func checksum(data []byte) uint32 { return crc32.Checksum(data, castagnoli) }

// place is an offset in a batch's journal.
type place struct {
	batch  uint64
	offset int64
}

func (p place) before(other place) bool {
	return p.batch < other.batch || (p.batch == other.batch && p.offset < other.offset)
}

type record struct {
	kind recordKind

	segment segment.ID

	changes     []catalog.Change
	contentSize int64
	contentSum  uint32

	synced place
}

func (r record) encode() []byte {
	w := make(wire.Writer, frameSize, frameSize+sizeOf(r.changes)+32)
	w.Uint(uint64(r.kind))

	switch r.kind {
	case recordBegin:
		w.Fixed(r.segment[:])
	case recordUpdate:
		w.Uint(uint64(r.contentSize))
		w.Uint(uint64(r.contentSum))
		catalog.WriteChanges(&w, r.changes)
	case recordSynced:
		w.Uint(r.synced.batch)
		w.Uint(uint64(r.synced.offset))
	case recordEnd:
	}

	binary.BigEndian.PutUint32(w, uint32(len(w)-frameSize))
	binary.BigEndian.PutUint32(w[4:], checksum(w[frameSize:]))
	return w
}

// unframe returns the body of the record that data starts with, which is empty if
// the record is torn.
func unframe(data []byte) []byte {
	if len(data) < frameSize {
		return nil
	}
	size, body := uint64(binary.BigEndian.Uint32(data)), data[frameSize:]
	if size > uint64(len(body)) || checksum(body[:size]) != binary.BigEndian.Uint32(data[4:]) {
		return nil
	}
	return body[:size]
}

// isUnknown reports whether data starts with a whole record that cannot be decoded.
func isUnknown(data []byte) bool {
	_, length := decodeRecord(data)
	return length == 0 && len(unframe(data)) > 0
}

// decodeRecord returns the record that data starts with and its length, which is
// 0 if the record is torn or unknown.
func decodeRecord(data []byte) (rec record, length int) {
	body := unframe(data)

	r := wire.NewReader(body)
	switch rec.kind = recordKind(r.Uint()); rec.kind {
	case recordBegin:
		r.Fixed(rec.segment[:])
	case recordUpdate:
		rec.contentSize, rec.contentSum = int64(r.Uint32()), r.Uint32()
		rec.changes = catalog.ReadChanges(r)
	case recordSynced:
		rec.synced = place{batch: r.Uint(), offset: r.Size()}
	case recordEnd:
	default:
		r.Fail()
	}

	if r.End() != nil {
		return record{}, 0
	}
	return rec, frameSize + len(body)
}

// eachRecord visits a journal's records until one is torn or visit refuses it,
// and returns the length of those that were accepted.
func eachRecord(journal []byte, visit func(offset int64, rec record) bool) (accepted int64) {
	for {
		rec, length := decodeRecord(journal[accepted:])
		if length == 0 || !visit(accepted, rec) {
			return accepted
		}
		accepted += int64(length)
	}
}

// damagedLength returns how much of data lies before its first whole record.
func damagedLength(data []byte) int {
	for skipped := 1; skipped < len(data); skipped++ {
		if _, length := decodeRecord(data[skipped:]); length > 0 {
			return skipped
		}
	}
	return len(data)
}

// isDamagedEnd tells an end record with one field spoilt from the stump of a longer
// record that happens to have its size.
func isDamagedEnd(data []byte) bool {
	if len(data) != endSize {
		return false
	}

	end, intact := record{kind: recordEnd}.encode(), 0
	for _, field := range [][2]int{{0, 4}, {4, frameSize}, {frameSize, endSize}} {
		if bytes.Equal(data[field[0]:field[1]], end[field[0]:field[1]]) {
			intact++
		}
	}
	return intact >= 2
}

// isRotten reports whether data starts with damage that no crash leaves. A crash
// cuts a file short, or leaves zeros where a page was never written.
func isRotten(data []byte) bool {
	if _, length := decodeRecord(data); length > 0 || len(data) < frameSize {
		return false
	}

	length := damagedLength(data)
	framed := int64(binary.BigEndian.Uint32(data))+frameSize == int64(len(data))
	return (length < len(data) || (framed && !endsInHole(data))) && !hasHole(data[:length])
}

// hasHole looks for more zeros in a row than any record or sealed blob has.
func hasHole(data []byte) bool {
	const hole = 16
	return bytes.Contains(data, make([]byte, hole))
}

// endsInHole allows for a hole of which only the start lies in data.
func endsInHole(data []byte) bool { return bytes.HasSuffix(data, []byte{0}) }
