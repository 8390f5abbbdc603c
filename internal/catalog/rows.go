package catalog

import (
	"encoding/binary"
	"hash/crc32"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/wire"
	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// The catalog is a sorted table. A key's first byte names its kind; numbers in
// keys are big-endian, so that they sort.
const (
	BlobPrefix     = "b" // blob ID -> Location
	EntryPrefix    = "d" // directory, name -> Entry
	ExtentPrefix   = "e" // file, end offset -> Extent
	HorizonKey     = "h" // number of the commit from which on all can be restored
	InodePrefix    = "i" // inode number -> Inode
	LossPrefix     = "l" // segment ID -> Loss
	LastInodeKey   = "n" // highest inode number ever given out
	OrphanPrefix   = "o" // inode number -> nothing; it has rows left to remove
	PointPrefix    = "p" // commit number -> Point
	SegmentPrefix  = "s" // segment ID -> segment.Record
	SnapshotPrefix = "t" // commit number -> Snapshot
	XattrPrefix    = "x" // inode number, name -> value
)

// NumberedKeySize is the length of a prefix and the number after it.
const NumberedKeySize = 1 + 8

// IsKnown reports whether this version knows a key's kind of row.
func IsKnown(key string) bool {
	switch key[:1] {
	case BlobPrefix, HorizonKey, LossPrefix, LastInodeKey, OrphanPrefix, PointPrefix, SegmentPrefix, SnapshotPrefix:
		return true
	}
	return HasHistory(key)
}

// HasHistory reports whether a key's old values are kept. Where a blob lies is
// the same for all points in time, so only the namespace has a history.
func HasHistory(key string) bool {
	switch key[:1] {
	case EntryPrefix, ExtentPrefix, InodePrefix, XattrPrefix:
		return true
	}
	return false
}

func isPublic(key string) bool { return key[:1] == SegmentPrefix }

// Key returns a prefix followed by a number.
func Key(prefix string, number uint64) string {
	var buf [2 * NumberedKeySize]byte
	return string(binary.BigEndian.AppendUint64(append(buf[:0], prefix...), number))
}

// KeyNumber returns the number that follows a key's first byte.
func KeyNumber(key string) uint64 { return binary.BigEndian.Uint64([]byte(key[1:NumberedKeySize])) }

// BlobKey returns the key of a blob's Location.
func BlobKey(id blob.ID) string { return BlobPrefix + string(id[:]) }

// SegmentKey returns the key of a segment's record.
func SegmentKey(id segment.ID) string { return SegmentPrefix + string(id[:]) }

// LossKey returns the key of a segment's Loss.
func LossKey(id segment.ID) string { return LossPrefix + string(id[:]) }

// NoteKey returns the key of a note about the whole archive. Notes are the extended
// attributes of inode 0, which no file has, so every release carries them along.
func NoteKey(name string) string { return Key(XattrPrefix, 0) + name }

// ExtentKey sorts extents by their end, so that the one that holds an offset is
// the first after ExtentKey(file, offset).
func ExtentKey(file uint64, end int64) string { return Key(Key(ExtentPrefix, file), uint64(end)) }

// EncodeNumber returns the value of HorizonKey or LastInodeKey.
func EncodeNumber(n uint64) []byte { return binary.AppendUvarint(nil, n) }

// DecodeNumber undoes EncodeNumber.
func DecodeNumber(value []byte) (uint64, error) {
	r := wire.NewReader(value)
	return r.Uint(), r.End()
}

// Inode is a file of any type, without its names and content.
type Inode struct {
	Mode, UID, GID, Links, Device uint32

	Size   int64  // for a directory, the number of entries
	Stored int64  // bytes that extents cover; the rest are holes
	Sum    uint32 // of the extents' checksums
	Xattrs int64  // bytes in the names and values of extended attributes

	Accessed, Modified, Changed time.Time

	Parent uint64 // of a directory
	Target string // of a symbolic link
	Excess bool   // extents beyond Size await removal
}

// Encode returns the row's value.
func (n Inode) Encode() []byte {
	w := make(wire.Writer, 0, 64+len(n.Target))
	for _, v := range [...]uint32{n.Mode, n.UID, n.GID, n.Links, n.Device, n.Sum} {
		w.Uint(uint64(v))
	}
	for _, v := range [...]int64{n.Size, n.Stored, n.Xattrs} {
		w.Uint(uint64(v))
	}
	for _, t := range [...]time.Time{n.Accessed, n.Modified, n.Changed} {
		writeTime(&w, t)
	}
	w.Uint(n.Parent)
	w.String(n.Target)
	w.Bool(n.Excess)
	return w
}

// DecodeInode undoes Encode.
func DecodeInode(value []byte) (Inode, error) {
	r := wire.NewReader(value)
	n := Inode{
		Mode: r.Uint32(), UID: r.Uint32(), GID: r.Uint32(), Links: r.Uint32(), Device: r.Uint32(), Sum: r.Uint32(),
		Size: r.Size(), Stored: r.Size(), Xattrs: r.Size(),
		Accessed: readTime(r), Modified: readTime(r), Changed: readTime(r),
		Parent: r.Uint(), Target: r.Text(), Excess: r.Bool(),
	}
	return n, r.End()
}

func writeTime(w *wire.Writer, t time.Time) {
	w.Int(t.Unix())
	w.Uint(uint64(t.Nanosecond()))
}

func readTime(r *wire.Reader) time.Time {
	return time.Unix(r.Int(), int64(r.Bounded(uint64(time.Second-1))))
}

// Entry is a name in a directory.
type Entry struct {
	Name  string
	Inode uint64
	Type  uint32 // the S_IFMT bits of the mode
}

// Encode returns the row's value; the name is in its key.
func (e Entry) Encode() []byte {
	var w wire.Writer
	w.Uint(e.Inode)
	w.Uint(uint64(e.Type))
	return w
}

// DecodeEntry undoes Encode.
func DecodeEntry(key string, value []byte) (Entry, error) {
	if len(key) <= NumberedKeySize {
		return Entry{}, wire.ErrMalformed
	}

	r := wire.NewReader(value)
	return Entry{Name: key[NumberedKeySize:], Inode: r.Uint(), Type: r.Uint32()}, r.End()
}

// Extent maps a file's bytes from Start to End onto a blob's from Skip on.
type Extent struct {
	Start, End int64
	Blob       blob.ID
	Skip       int64
}

// Encode returns the row's value; the end is in its key.
func (e Extent) Encode() []byte {
	w := make(wire.Writer, 0, len(e.Blob)+8)
	w.Fixed(e.Blob[:])
	w.Uint(uint64(e.Skip))
	w.Uint(uint64(e.End - e.Start))
	return w
}

// DecodeExtent undoes Encode.
func DecodeExtent(key string, value []byte) (e Extent, err error) {
	if len(key) != NumberedKeySize+8 {
		return e, wire.ErrMalformed
	}

	r := wire.NewReader(value)
	r.Fixed(e.Blob[:])
	e.Skip = int64(r.Bounded(blob.MaxSize))
	e.End = int64(binary.BigEndian.Uint64([]byte(key[NumberedKeySize:])))
	e.Start = e.End - int64(r.Bounded(blob.MaxSize))

	if e.Start < 0 || e.Start >= e.End {
		r.Fail()
	}
	return e, r.End()
}

// Checksum lets an inode vouch for its extents when part of the catalog is lost.
func (e Extent) Checksum() uint32 {
	return crc32.ChecksumIEEE(binary.BigEndian.AppendUint64(e.Encode(), uint64(e.End)))
}

// Clip returns the part of the extent between two offsets.
func (e Extent) Clip(start, end int64) Extent {
	e.Skip += max(start-e.Start, 0)
	e.Start, e.End = max(e.Start, start), min(e.End, end)
	return e
}

// Location says where a sealed blob lies.
type Location struct {
	Segment        segment.ID
	Offset, Length int
}

// End returns the offset after the blob.
func (l Location) End() int { return l.Offset + l.Length }

// Encode returns the row's value.
func (l Location) Encode() []byte {
	w := make(wire.Writer, 0, len(l.Segment)+8)
	w.Fixed(l.Segment[:])
	w.Uint(uint64(l.Offset))
	w.Uint(uint64(l.Length))
	return w
}

// DecodeLocation undoes Encode.
func DecodeLocation(value []byte) (l Location, err error) {
	r := wire.NewReader(value)
	r.Fixed(l.Segment[:])
	l.Offset = int(r.Bounded(segment.MaxSize))
	l.Length = int(r.Bounded(blob.MaxSize + blob.Overhead))
	return l, r.End()
}

// Loss is the bytes of a segment that a writer has found unreadable: beyond the
// code's reach, or spoilt before they were coded.
type Loss struct{ Lost, Spoilt []segment.Range }

// Encode returns the row's value.
func (l Loss) Encode() []byte {
	var w wire.Writer
	for _, ranges := range [...][]segment.Range{l.Lost, l.Spoilt} {
		w.Uint(uint64(len(ranges)))
		for _, r := range ranges {
			w.Uint(uint64(r.Start))
			w.Uint(uint64(r.End))
		}
	}
	return w
}

// DecodeLoss undoes Encode.
func DecodeLoss(value []byte) (l Loss, err error) {
	r := wire.NewReader(value)
	for _, ranges := range [...]*[]segment.Range{&l.Lost, &l.Spoilt} {
		for range r.Count() {
			*ranges = append(*ranges, segment.Range{Start: int(r.Bounded(segment.MaxSize)), End: int(r.Bounded(segment.MaxSize))})
		}
	}
	return l, r.End()
}

// Point is a commit as history remembers it.
type Point struct {
	Number  uint64
	Time    time.Time
	Through uint64 // its last batch
	Changes int64  // rows that it changed
	Bytes   int64  // segment bytes that it added
}

func (p Point) write(w *wire.Writer) {
	w.Uint(p.Number)
	writeTime(w, p.Time)
	w.Uint(p.Through)
	w.Uint(uint64(p.Changes))
	w.Uint(uint64(p.Bytes))
}

func readPoint(r *wire.Reader) Point {
	return Point{Number: r.Uint(), Time: readTime(r), Through: r.Uint(), Changes: r.Size(), Bytes: r.Size()}
}

// Encode returns the row's value.
func (p Point) Encode() []byte {
	var w wire.Writer
	p.write(&w)
	return w
}

// DecodePoint undoes Encode.
func DecodePoint(value []byte) (Point, error) {
	r := wire.NewReader(value)
	return readPoint(r), r.End()
}
