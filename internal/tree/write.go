package tree

import (
	"context"
	"errors"
	"io"
	"sync"
	"syscall"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/sched"
	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/blobstore"
	"github.com/fmsrfs/fmsrfs/internal/buffer"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

const (
	maxFileBuffer = 3 * blob.MaxSize
	maxAllBuffers = 64 << 20

	// segmentsAhead is how far an import runs ahead of the uploads. The source is
	// still there, so a longer spool would only cost disk writes.
	segmentsAhead = 12
)

// WriteAt writes into the file's buffer, and stores that when it is full. When it
// fails, it has written nothing.
func (f *File) WriteAt(ctx context.Context, data []byte, offset int64) error {
	t := f.tree
	if err := t.Writable(); err != nil || len(data) == 0 {
		return err
	}
	if offset < 0 || offset > MaxFileSize-int64(len(data)) {
		return syscall.EFBIG
	}

	t.Activity.Touch()
	if t.dirty.Load() > maxAllBuffers {
		// Each file's owner gets its error from close.
		if err := t.FlushIdle(ctx, time.Now()); err != nil && t.dirty.Load() > maxAllBuffers {
			return err
		}
	}

	f.mu.Lock()
	defer f.mu.Unlock()

	if f.buffer.memory() >= maxFileBuffer-int64(len(data)) {
		if err := f.store(ctx, offset); err != nil {
			return err
		}
	}

	if len(f.buffer.spans) == 0 {
		f.buffer.room = t.spare.Swap(nil)
	}

	before := f.buffer.memory()
	f.buffer.write(offset, data)
	f.warned = false
	f.publishBuffer(before, time.Now())
	return nil
}

// publishBuffer shows the buffer's new state to Stat and to the other writers.
func (f *File) publishBuffer(memoryBefore int64, written time.Time) {
	f.tree.dirty.Add(f.buffer.memory() - memoryBefore)

	if len(f.buffer.spans) == 0 {
		f.unflushed.Store(nil)
		f.returnSpare()
	} else {
		f.unflushed.Store(&unflushed{end: f.buffer.end(), bytes: f.buffer.bytes, written: written})
	}
}

func (f *File) returnSpare() {
	if f.buffer.room != nil {
		f.tree.spare.Store(f.buffer.room)
		f.buffer.room = nil
	}
}

func (f *File) dropBuffer() {
	before := f.buffer.memory()
	f.buffer = writeBuffer{room: f.buffer.room}
	f.publishBuffer(before, time.Time{})
}

func (f *File) flush(ctx context.Context) error { return f.store(ctx, -1) }

// store turns the buffer into blobs. A span that ends at goesOn keeps its tail,
// because the next cut there depends on bytes yet to come.
func (f *File) store(ctx context.Context, goesOn int64) error {
	w := f.unflushed.Load()
	if w == nil {
		return nil
	}

	defer f.publishBuffer(f.buffer.memory(), w.written)
	defer f.buffer.dropEmpty()
	f.buffer.join()

	for i, s := range f.buffer.spans {
		n, err := f.storeSpan(ctx, s, storing{last: s.end() != goesOn, written: w.written})
		f.buffer.consume(i, n)
		if err != nil {
			return err
		}
	}
	return nil
}

// storing says how a span is stored.
type storing struct {
	last    bool // no bytes follow it
	written time.Time
	ahead   int64
}

// storeSpan cuts a span, seals the blobs on all cores, adds them in order, and
// returns how many bytes it stored.
func (f *File) storeSpan(ctx context.Context, s span, how storing) (stored int, err error) {
	var pieces [][]byte
	for rest := s.data; ; {
		n := f.tree.content.Sealer.Cut(rest, how.last)
		if n == 0 {
			break
		}
		pieces, rest = append(pieces, rest[:n]), rest[n:]
	}

	for i, b := range f.tree.prepare(pieces) {
		if err == nil {
			err = f.addBlob(ctx, b, s.start+int64(stored), len(pieces[i]), how)
		}
		if err == nil {
			stored += len(pieces[i])
		}
		b.Release()
	}
	return stored, err
}

func (t *Tree) prepare(pieces [][]byte) []blobstore.Prepared {
	blobs := make([]blobstore.Prepared, len(pieces))
	workers := min(len(pieces), sched.Cores())

	share := func(worker int) {
		for i := worker; i < len(pieces); i += workers {
			blobs[i] = t.content.Prepare(pieces[i])
		}
	}

	var group sync.WaitGroup
	for worker := 1; worker < workers; worker++ {
		group.Go(func() { share(worker) })
	}
	share(0)
	group.Wait()
	return blobs
}

func (f *File) addBlob(ctx context.Context, prepared blobstore.Prepared, start int64, length int, how storing) error {
	b := prepared.Blobs[0]

	if size := prepared.SealedSize(); size > 0 {
		if err := f.tree.content.WaitForRoom(ctx, size, how.ahead); err != nil {
			return err
		}
	}

	// Over very many small extents this takes several steps. Each is whole: old
	// bytes give way to new ones, never to a hole.
	whole := catalog.Extent{Start: start, End: start + int64(length), Blob: b.ID}
	for start < whole.End {
		_, err := f.change(func(u update, n *Node) error {
			end, err := u.punch(n, start, whole.End)
			if err != nil {
				return err
			}

			u.addExtent(n, whole.Clip(start, end))
			n.Size, start = max(n.Size, end), end
			stampWrite(n, how.written)
			return f.tree.content.Add(u.Update, b)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// Share adds extents of blobs that the archive has, beyond the file's end.
func (f *File) Share(extents []catalog.Extent) error {
	f.mu.Lock()
	defer f.mu.Unlock()

	_, err := f.change(func(u update, n *Node) error {
		for _, e := range extents {
			if e.Start < n.Size {
				return syscall.EINVAL
			}
			if err := f.tree.content.Keep(u.Update, e.Blob); err != nil {
				return err
			}
			u.addExtent(n, e)
			n.Size = e.End
		}
		return nil
	})
	return err
}

// Import stores the bytes of source from start to end at the same offsets, and
// tells advance how many as it goes.
func (f *File) Import(ctx context.Context, source io.ReaderAt, start, end int64, advance func(int64)) error {
	scratch := buffer.New(int(min(end-start, maxFileBuffer)))
	defer scratch.Release()
	room := scratch.Bytes

	return f.afterFlush(ctx, func() error {
		b := writeBuffer{spans: []span{{start: start, data: room[:0]}}}

		for s := &b.spans[0]; s.start < end; {
			more := room[len(s.data):min(int64(len(room)), end-s.start)]
			if n, err := source.ReadAt(more, s.end()); n < len(more) {
				return err
			}
			s.data = room[:len(s.data)+len(more)]

			how := storing{last: s.end() == end, written: time.Now(), ahead: segmentsAhead * f.tree.spool.SegmentSize()}
			n, err := f.storeSpan(ctx, *s, how)
			if err = errors.Join(err, ctx.Err()); err != nil {
				return err
			}

			b.consume(0, n)
			advance(int64(n))
		}
		return nil
	})
}
