package local

import (
	"errors"

	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

var (
	// ErrNoRow reports a key that the catalog does not have.
	ErrNoRow = errors.New("not in the catalog")
	// ErrStop ends a scan early when a visitor returns it.
	ErrStop = errors.New("scan stopped")
)

// Visitor receives rows in key order. It must not change the value.
type Visitor func(key string, value []byte) error

type source interface {
	get(key string) ([]byte, error)
	each(prefix, after string, visit Visitor) error
}

// Rows reads one consistent state of the catalog.
type Rows struct{ source source }

// Get returns a row's value, which the caller must not change.
func (r Rows) Get(key string) ([]byte, error) { return r.source.get(key) }

// Scan visits the rows with a prefix whose keys are greater than after.
func (r Rows) Scan(prefix, after string, visit Visitor) error {
	if err := r.source.each(prefix, after, visit); !errors.Is(err, ErrStop) {
		return err
	}
	return nil
}

func decodeRow[T any](r Rows, key string, decode func([]byte) (T, error)) (row T, err error) {
	value, err := r.Get(key)
	if err != nil {
		return row, err
	}
	return decode(value)
}

// Number returns a counter, or 0 if it was never set.
func (r Rows) Number(key string) (uint64, error) {
	n, err := decodeRow(r, key, catalog.DecodeNumber)
	if errors.Is(err, ErrNoRow) {
		return 0, nil
	}
	return n, err
}

// Inode returns an inode.
func (r Rows) Inode(number uint64) (catalog.Inode, error) {
	return decodeRow(r, catalog.Key(catalog.InodePrefix, number), catalog.DecodeInode)
}

// Entry returns a name in a directory.
func (r Rows) Entry(dir uint64, name string) (catalog.Entry, error) {
	key := catalog.Key(catalog.EntryPrefix, dir) + name
	return decodeRow(r, key, func(value []byte) (catalog.Entry, error) { return catalog.DecodeEntry(key, value) })
}

// Extent returns the extent of a file that ends at an offset.
func (r Rows) Extent(file uint64, end int64) (catalog.Extent, error) {
	key := catalog.ExtentKey(file, end)
	return decodeRow(r, key, func(value []byte) (catalog.Extent, error) { return catalog.DecodeExtent(key, value) })
}

// Location returns where a blob lies.
func (r Rows) Location(id blob.ID) (catalog.Location, error) {
	return decodeRow(r, catalog.BlobKey(id), catalog.DecodeLocation)
}

// Segment returns a segment's record.
func (r Rows) Segment(id segment.ID) (segment.Record, error) {
	return decodeRow(r, catalog.SegmentKey(id), decodeSegment)
}

func decodeSegment(value []byte) (record segment.Record, err error) {
	err = record.UnmarshalBinary(value)
	return record, err
}

func scanRows[T any](r Rows, prefix, after string, decode func(string, []byte) (T, error), visit func(T) error) error {
	return r.Scan(prefix, after, func(key string, value []byte) error {
		row, err := decode(key, value)
		if err != nil {
			return err
		}
		return visit(row)
	})
}

// Entries visits a directory's names that sort after the given one.
func (r Rows) Entries(dir uint64, after string, visit func(catalog.Entry) error) error {
	prefix := catalog.Key(catalog.EntryPrefix, dir)
	return scanRows(r, prefix, prefix+after, catalog.DecodeEntry, visit)
}

// Extents visits a file's extents that end after an offset.
func (r Rows) Extents(file uint64, offset int64, visit func(catalog.Extent) error) error {
	return scanRows(r, catalog.Key(catalog.ExtentPrefix, file), catalog.ExtentKey(file, offset), catalog.DecodeExtent, visit)
}

// Segments visits the records of the segments whose IDs are greater than after.
func (r Rows) Segments(after segment.ID, visit func(segment.Record) error) error {
	decode := func(_ string, value []byte) (segment.Record, error) { return decodeSegment(value) }
	return scanRows(r, catalog.SegmentPrefix, catalog.SegmentKey(after), decode, visit)
}

// Locations visits the blobs whose IDs start with prefix.
func (r Rows) Locations(prefix string, visit func(blob.ID, catalog.Location) error) error {
	return r.Scan(catalog.BlobPrefix+prefix, "", func(key string, value []byte) error {
		var id blob.ID
		copy(id[:], key[len(catalog.BlobPrefix):])

		location, err := catalog.DecodeLocation(value)
		if err != nil {
			return err
		}
		return visit(id, location)
	})
}
