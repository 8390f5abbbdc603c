package cache

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// The first release exported its index and spool from here. They have moved inward,
// and these names remain so that programs which mention them still compile.

// Deprecated: these belong to the engine.
var (
	ErrExpired      = local.ErrExpired
	ErrIndexDamaged = local.ErrIndexDamaged
	ErrNoRow        = local.ErrNoRow
	ErrStop         = local.ErrStop
)

// Deprecated: it belongs to the engine.
func BatchNumbers(disk Disk) (numbers []uint64, err error) {
	return local.BatchNumbers(localDisk{disk})
}

// Deprecated: it belongs to the engine.
func Clear(disk Disk) error { return local.Clear(localDisk{disk}) }

// Deprecated: it belongs to the engine.
func IsIndex(dir string) bool { return local.IsIndex(dir) }

// Deprecated: it belongs to the engine.
func LastCommit(disk Disk) (catalog.Object, bool, error) {
	saved, found, err := local.LastCommit(localDisk{disk})
	return saved.Object, found, err
}

// Deprecated: it belongs to the engine.
func SaveCommit(disk Disk, o catalog.Object) error {
	return local.SaveCommit(localDisk{disk}, local.Saved{Object: o})
}

// Deprecated: it belongs to the engine.
type Index struct{ x *local.Index }

// Deprecated: it belongs to the engine.
func CreateIndex(dir string, space *Space) (*Index, error) {
	return wrapIndex(local.CreateIndex(dir, (*volume.Space)(space)))
}

// Deprecated: it belongs to the engine.
func OpenIndex(dir string, space *Space) (*Index, error) {
	return wrapIndex(local.OpenIndex(dir, (*volume.Space)(space)))
}

func wrapIndex(x *local.Index, err error) (*Index, error) {
	if err != nil {
		return nil, err
	}
	return &Index{x}, nil
}

func (x *Index) Apply(c catalog.Commit) error          { return x.x.Apply(c) }
func (x *Index) Close() error                          { return x.x.Close() }
func (x *Index) Head() catalog.Head                    { return x.x.Head() }
func (x *Index) Load(versions []catalog.Version) error { return x.x.Load(versions) }
func (x *Index) Prune(horizon catalog.Point) error     { return x.x.Prune(catalog.Kept{Horizon: horizon}) }
func (x *Index) Snapshot() *Snapshot                   { return &Snapshot{x.x.Snapshot()} }
func (x *Index) Verify() error                         { return x.x.Verify() }

func (x *Index) WholeSnapshot() (*Snapshot, uint64, error) {
	snapshot, last, err := x.x.WholeSnapshot()
	return &Snapshot{snapshot}, last, err
}

// Deprecated: it belongs to the engine.
type Notes[T any] struct{ n local.Notes[T] }

// Deprecated: it belongs to the engine.
func NotesOf[T any](index *Index, name string) Notes[T] {
	return Notes[T]{local.NotesOf[T](index.x, name)}
}

func (n Notes[T]) Delete(key string) error                         { return n.n.Delete(key) }
func (n Notes[T]) Each(visit func(key string, note T) error) error { return n.n.Each(visit) }
func (n Notes[T]) Get(key string) (note T, err error)              { return n.n.Get(key) }
func (n Notes[T]) Set(key string, note T) error                    { return n.n.Set(key, note) }

// Deprecated: it belongs to the engine.
type Spool struct {
	s       *local.Spool
	stalled atomic.Pointer[error]
}

// Deprecated: it belongs to the engine.
func OpenSpool(index *Index, o SpoolOptions) (s *Spool, warning string, err error) {
	spool, err := local.OpenSpool(index.x, local.SpoolOptions{Disk: localDisk{o.Disk}, Limit: o.Limit, SegmentSize: o.SegmentSize})
	if err != nil {
		return nil, "", err
	}

	damaged, err := local.HasAside(localDisk{o.Disk})
	if damaged {
		warning = "the spool is damaged, and the batches from there on are set aside"
	}
	return &Spool{s: spool}, warning, err
}

func (s *Spool) Close() error                        { return s.s.Close() }
func (s *Spool) Cut() (uint64, error)                { return s.s.Cut() }
func (s *Spool) CutIfDue(now time.Time) error        { return s.s.CutIfDue(now) }
func (s *Spool) Follow(c catalog.Commit) error       { return s.s.Follow(c) }
func (s *Spool) Holds(id segment.ID) bool            { return s.s.Holds(id) }
func (s *Spool) Loaded() bool                        { return s.s.Loaded() }
func (s *Spool) Pending() int64                      { return s.s.Pending() }
func (s *Spool) Record(c catalog.Commit) error       { return s.s.Record(c, c.Through) }
func (s *Spool) Refusal() error                      { return s.s.Refusal() }
func (s *Spool) Refuse(reason error)                 { s.s.Refuse(reason) }
func (s *Spool) SegmentSize() int64                  { return s.s.SegmentSize() }
func (s *Spool) SetStalled(cause error, _ time.Time) { s.stalled.Store(&cause) }
func (s *Spool) Sync() error                         { return s.s.Sync() }
func (s *Spool) Unload(reason error)                 { s.s.Unload(reason) }
func (s *Spool) Release(uint64) error                { return s.s.Release() }

func (s *Spool) ReadBlob(at catalog.Location, sealed []byte) bool {
	found, _ := s.s.ReadBlob(at, sealed)
	return found
}

func (s *Spool) Closed(after uint64, limit int) (closed []Batch, changed <-chan struct{}) {
	batches, changed := s.s.Closed(after, limit)
	for _, b := range batches {
		closed = append(closed, Batch(b))
	}
	return closed, changed
}

func (s *Spool) Changes(b Batch) (catalog.Batch, error) {
	changes, err := s.s.Changes(local.Batch(b))
	return catalog.Batch{Number: b.Number, Changes: changes}, err
}

func (s *Spool) ReadSegment(b Batch, data []byte) (spoilt []segment.Range, err error) {
	return s.s.ReadSegment(local.Batch(b), data)
}

func (s *Spool) Reload(head catalog.Object, fill func(catalog.Table) error) error {
	return s.s.Reload(head, fill)
}

func (s *Spool) Stalled() error {
	if cause := s.stalled.Load(); cause != nil {
		return *cause
	}
	return nil
}

func (s *Spool) WaitForRoom(_ context.Context, size, _ int64) error { return s.s.Room(size).Lack }

func (s *Spool) AddCopy([]byte) (at catalog.Location, err error) { return at, errors.ErrUnsupported }

func (s *Spool) Update(change func(*Update) error) error {
	return s.s.Update(func(u *local.Update) error { return change(&Update{Rows{u.Rows}, u}) })
}

func (s *Spool) View(read func(Rows) error) error {
	return s.s.View(func(rows local.Rows) error { return read(Rows{rows}) })
}

func (s *Spool) ViewAt(batch uint64, read func(Rows) error) error {
	return s.s.ViewAt(catalog.Point{Through: batch}, func(rows local.Rows) error { return read(Rows{rows}) })
}
