package tree

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// File is an open regular file. All opens of one inode share it.
type File struct {
	tree   *Tree
	number uint64
	refs   int // guarded by openFiles.mu

	mu     sync.RWMutex // guards buffer and warned, and orders changes of content
	buffer writeBuffer
	warned bool // a Flush has failed since the last write, so the writer knows
	// unflushed lets Stat see the buffer while a writer holds mu and waits for room.
	unflushed atomic.Pointer[unflushed]
	// closing is closed when the latest Close that had writes to flush has tried to.
	closing atomic.Pointer[chan struct{}]

	ahead readAhead
}

// unflushed is what buffered writes change about an inode.
type unflushed struct {
	end, bytes int64
	written    time.Time
}

func (w *unflushed) applyTo(n *Node) {
	n.Size = max(n.Size, w.end)
	n.Stored = min(n.Stored+w.bytes, n.Size)
	stampWrite(n, w.written)
}

func stampWrite(n *Node, written time.Time) {
	n.Modified = written
	if written.After(n.Changed) {
		n.Changed = written
	}
}

// Open opens a regular file. Each call needs a Close.
func (t *Tree) Open(number uint64) (*File, error) {
	t.Activity.Touch()
	return t.Inspect(number)
}

// Inspect is Open for the engine's own looks, which do not count as the user's activity.
func (t *Tree) Inspect(number uint64) (*File, error) {
	f := t.files.acquire(t, number)

	err := t.viewNode(number, func(rows local.Rows, n Node) error {
		if t.gaps {
			return allExtentsPresent(rows, n)
		}
		return nil
	})
	if err != nil {
		f.release()
		return nil, err
	}
	return f, nil
}

// allExtentsPresent keeps extents that were lost with a part of the catalog from
// reading as holes, or as older bytes.
func allExtentsPresent(rows local.Rows, n Node) error {
	stored, sum := int64(0), uint32(0)
	err := rows.Extents(n.Number, 0, func(e catalog.Extent) error {
		stored, sum = stored+e.End-e.Start, sum+e.Checksum()
		return nil
	})
	if err == nil && (stored != n.Stored || sum != n.Sum) {
		return fmt.Errorf("%w: a part of the catalog that describes this file is gone", segment.ErrLost)
	}
	return err
}

// Close flushes the file and ends one use of it. If the last use ends with a
// failed flush, the buffered writes are dropped.
func (f *File) Close(ctx context.Context) error {
	defer f.release()
	if f.unflushed.Load() == nil {
		return nil
	}

	done := make(chan struct{})
	defer close(done)

	f.closing.Store(&done)

	f.mu.Lock()
	defer f.mu.Unlock()

	// Writes through a mapping can come after close(2), and then nobody hears of this.
	err := f.flush(ctx)
	if err != nil && !f.warned {
		f.tree.unheard.Store(new(fmt.Errorf("writes to inode %d failed after it was closed; write that file again: %w", f.number, err)))
	}
	return err
}

func (f *File) awaitClose(ctx context.Context) error {
	if done := f.closing.Load(); done != nil && f.unflushed.Load() != nil {
		select {
		case <-*done:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func (f *File) release() {
	files := f.tree.files

	files.mu.Lock()
	f.refs--
	last, forgotten := f.refs == 0, files.orphans[f.number]
	if last {
		delete(files.open, f.number)
	}
	files.mu.Unlock()

	if last {
		f.dropBuffer()
	}
	if last && forgotten {
		_ = f.tree.Forget(f.number) // its orphan row stays for the next start
	}
}

// Flush moves the buffered writes into the spool, where they survive the process.
func (f *File) Flush(ctx context.Context) error {
	if f.unflushed.Load() == nil {
		return nil
	}

	f.mu.Lock()
	defer f.mu.Unlock()

	err := f.flush(ctx)
	f.warned = err != nil
	return err
}

// TakeUnheard returns, once, a failure of a Close that no Flush had announced.
func (t *Tree) TakeUnheard() error {
	if err := t.unheard.Swap(nil); err != nil {
		return *err
	}
	return nil
}

// Sync makes everything written so far survive a power cut.
func (f *File) Sync(ctx context.Context) error {
	if err := f.Flush(ctx); err != nil {
		return err
	}
	return f.tree.Sync()
}

// Sync makes every finished change survive a power cut.
func (t *Tree) Sync() error { return t.spool.Sync() }

// FlushIdle flushes the open files that were last written before a time. It
// passes over those that are busy, but waits for a Close: the kernel does not, so
// after munmap the file's user already takes it for closed.
func (t *Tree) FlushIdle(ctx context.Context, before time.Time) (err error) {
	for _, f := range t.files.acquireAll() {
		err = errors.Join(err, f.awaitClose(ctx))

		if w := f.unflushed.Load(); w != nil && w.written.Before(before) && f.mu.TryLock() {
			err = errors.Join(err, f.flush(ctx))
			f.mu.Unlock()
		}
		f.release()
	}
	return err
}

// FlushSoon is FlushIdle for a reader, whom a full spool must not stop. The writers hear of
// a failure when they close.
func (t *Tree) FlushSoon(ctx context.Context) {
	const patience = 5 * time.Second

	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	_ = t.FlushIdle(ctx, time.Now())
}

// Allocate makes the file at least size bytes long.
func (f *File) Allocate(ctx context.Context, size int64) error {
	if size > MaxFileSize {
		return syscall.EFBIG
	}

	return f.afterFlush(ctx, func() error {
		_, err := f.change(func(u update, n *Node) error {
			n.Size = max(n.Size, size)
			stampWrite(n, u.now)
			return nil
		})
		return err
	})
}

// PunchHole makes a range read as zeros and take no space.
func (f *File) PunchHole(ctx context.Context, start, end int64) error {
	return f.afterFlush(ctx, func() (err error) {
		for start < end && err == nil {
			_, err = f.change(func(u update, n *Node) (err error) {
				stampWrite(n, u.now)
				start, err = u.punch(n, start, end)
				return err
			})
		}
		return err
	})
}

func (f *File) afterFlush(ctx context.Context, do func() error) error {
	f.mu.Lock()
	defer f.mu.Unlock()

	if err := f.flush(ctx); err != nil {
		return err
	}
	return do()
}
