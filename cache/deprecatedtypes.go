package cache

import (
	"io"
	"os"

	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// These are the types behind the names in deprecated.go. They are no aliases, since a type
// that moves to another package counts as a change of the API.

// Deprecated: it belongs to the engine.
type Batch local.Batch

// Deprecated: it belongs to the engine.
type Visitor func(key string, value []byte) error

// Deprecated: it belongs to the engine.
type SpoolOptions struct {
	Disk               Disk
	Limit, SegmentSize int64
}

// Deprecated: it belongs to the engine.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Truncate(size int64) error
	Sync() error
	Stat() (os.FileInfo, error)
}

// Deprecated: it belongs to the engine.
type Disk interface {
	Open(name string, create bool) (File, error)
	Rename(from, to string) error
	Remove(name string) error
	List() ([]string, error)
	Sync() error
}

// localDisk makes a Disk a volume.Disk.
type localDisk struct{ Disk }

func (d localDisk) Open(name string, create bool) (volume.File, error) {
	return d.Disk.Open(name, create)
}

// Deprecated: it belongs to the engine.
type Directory string

func (d Directory) List() (names []string, err error) { return volume.Directory(d).List() }
func (d Directory) Remove(name string) error          { return volume.Directory(d).Remove(name) }
func (d Directory) Rename(from, to string) error      { return volume.Directory(d).Rename(from, to) }
func (d Directory) Sync() error                       { return volume.Directory(d).Sync() }

func (d Directory) Open(name string, create bool) (File, error) {
	return volume.Directory(d).Open(name, create)
}

// Deprecated: it belongs to the engine.
type Rows struct{ r local.Rows }

func (r Rows) Get(key string) ([]byte, error)                { return r.r.Get(key) }
func (r Rows) Inode(number uint64) (catalog.Inode, error)    { return r.r.Inode(number) }
func (r Rows) Location(id blob.ID) (catalog.Location, error) { return r.r.Location(id) }
func (r Rows) Number(key string) (uint64, error)             { return r.r.Number(key) }
func (r Rows) Point(number uint64) (catalog.Point, error)    { return r.r.Point(number) }
func (r Rows) Points(visit func(catalog.Point) error) error  { return r.r.RecentPoints(visit) }
func (r Rows) Segment(id segment.ID) (segment.Record, error) { return r.r.Segment(id) }

func (r Rows) Entry(dir uint64, name string) (catalog.Entry, error) { return r.r.Entry(dir, name) }

func (r Rows) Entries(dir uint64, after string, visit func(catalog.Entry) error) error {
	return r.r.Entries(dir, after, visit)
}

func (r Rows) Extents(file uint64, offset int64, visit func(catalog.Extent) error) error {
	return r.r.Extents(file, offset, visit)
}

func (r Rows) Locations(prefix string, visit func(blob.ID, catalog.Location) error) error {
	return r.r.Locations(prefix, visit)
}

func (r Rows) Segments(after segment.ID, visit func(segment.Record) error) error {
	return r.r.Segments(after, visit)
}

func (r Rows) Scan(prefix, after string, visit Visitor) error {
	return r.r.Scan(prefix, after, local.Visitor(visit))
}

// Deprecated: it belongs to the engine.
type Snapshot struct{ s *local.Snapshot }

func (s *Snapshot) At(batch uint64) Rows { return Rows{s.s.At(batch)} }
func (s *Snapshot) Close()               { s.s.Close() }
func (s *Snapshot) Rows() Rows           { return Rows{s.s.Rows()} }

func (s *Snapshot) Dump(prefix string, visit func(catalog.Version) error) error {
	return s.s.Dump(prefix, visit)
}

// Deprecated: it belongs to the engine.
type Update struct {
	Rows
	u *local.Update
}

func (u *Update) AddBlob(id blob.ID, sealed []byte) { u.u.AddBlob(id, sealed) }
func (u *Update) Apply(change catalog.Change)       { u.u.Apply(change) }
func (u *Update) IsPending(key string) bool         { return u.u.IsPending(key) }
func (u *Update) Remove(key string)                 { u.u.Remove(key) }
func (u *Update) Set(key string, value []byte)      { u.u.Set(key, value) }
