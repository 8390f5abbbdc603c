package tree

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"syscall"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/content"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// extents returns the first stored extents that overlap a range, clipped to it
// and to the file's size, and the offset up to which that is all of them.
func (f *File) extents(start, end int64) (extents []catalog.Extent, reached, size int64, err error) {
	err = f.tree.viewNode(f.number, func(rows cache.Rows, n Node) (err error) {
		size = n.Size
		if limit := min(end, size); start < limit && n.Stored > 0 {
			extents, err = extentsIn(rows, f.number, start, limit, extentsPerStep)
		}
		return err
	})

	for i, e := range extents {
		extents[i] = e.Clip(start, min(end, size))
	}
	if len(extents) == extentsPerStep {
		end = extents[len(extents)-1].End
	}
	return extents, end, size, err
}

// EachExtents visits all stored extents in order, some at a time.
func (f *File) EachExtents(visit func([]catalog.Extent) error) error {
	for offset := int64(0); offset < MaxFileSize; {
		extents, reached, _, err := f.extents(offset, MaxFileSize)
		if err == nil {
			err = visit(extents)
		}
		if err != nil {
			return err
		}
		offset = reached
	}
	return nil
}

// Bytes returns the part of a blob's content that an extent maps.
func Bytes(e catalog.Extent, content []byte) ([]byte, error) {
	if end := e.Skip + e.End - e.Start; end <= int64(len(content)) {
		return content[e.Skip:end], nil
	}
	return nil, fmt.Errorf("%w: blob %s is shorter than its extent", segment.ErrLost, e.Blob)
}

// ReadAt fills buf, or as much as the file has from offset on. It never returns
// fewer bytes for any other reason.
func (f *File) ReadAt(ctx context.Context, buf []byte, offset int64) (int, error) {
	f.tree.Activity.Touch()

	f.mu.RLock()
	defer f.mu.RUnlock()

	end := offset + min(int64(len(buf)), max(MaxFileSize-offset, 0))
	f.prefetch(offset, end)

	for at := offset; at < end; {
		extents, reached, size, err := f.extents(at, end)
		if err != nil {
			return 0, err
		}
		end = max(min(end, max(size, f.buffer.end())), at)
		reached = min(reached, end)

		if err := f.fill(ctx, buf[at-offset:reached-offset], at, extents); err != nil {
			return 0, err
		}
		at = reached
	}

	f.buffer.overlay(offset, buf[:end-offset])
	return int(end - offset), nil
}

func (f *File) fill(ctx context.Context, buf []byte, offset int64, extents []catalog.Extent) error {
	filled := int64(0)

	for _, e := range extents {
		var part []byte
		var short error

		err := f.tree.content.Read(ctx, e.Blob, func(content []byte) {
			part, short = Bytes(e, content)
			copy(buf[e.Start-offset:], part)
		})
		if err = cmp.Or(err, short); err != nil {
			return err
		}

		clear(buf[filled : e.Start-offset])
		filled = e.End - offset
	}

	clear(buf[filled:])
	return nil
}

// NextData returns the first offset from the given one on that is not in a hole.
func (f *File) NextData(ctx context.Context, offset int64) (int64, error) {
	return f.seek(ctx, offset, func(rows cache.Rows, n Node) (int64, error) {
		extents, err := extentsIn(rows, f.number, offset, n.Size, 1)
		if len(extents) == 0 {
			return 0, cmp.Or(err, error(syscall.ENXIO))
		}
		return max(offset, extents[0].Start), err
	})
}

// NextHole returns the first offset from the given one on that is in a hole. The
// end of the file counts as one.
func (f *File) NextHole(ctx context.Context, offset int64) (int64, error) {
	return f.seek(ctx, offset, func(rows cache.Rows, n Node) (int64, error) {
		if n.Stored == n.Size && !n.Excess {
			return n.Size, nil
		}

		err := rows.Extents(f.number, offset, func(e catalog.Extent) error {
			if e.Start > offset {
				return cache.ErrStop
			}
			offset = e.End
			return nil
		})
		return min(offset, n.Size), err
	})
}

func (f *File) seek(ctx context.Context, offset int64, find func(cache.Rows, Node) (int64, error)) (found int64, err error) {
	if err := f.Flush(ctx); err != nil {
		return 0, err
	}

	err = f.tree.viewNode(f.number, func(rows cache.Rows, n Node) (err error) {
		if offset < 0 || offset >= n.Size {
			return syscall.ENXIO
		}
		found, err = find(rows, n)
		return err
	})
	return found, err
}

const (
	// The kernel sends reads out of order, so near enough counts as sequential.
	sequentialSlack = 2 << 20
	// Prefetching starts after this much, which one small read never reaches.
	minStreak = 512 << 10
	maxAhead  = 32 << 20
)

// readAhead follows a sequential reader.
type readAhead struct {
	mu      sync.Mutex
	next    int64 // where the reader is
	streak  int64 // bytes that it has read in a row
	covered int64 // where the prefetched extents end
}

// prefetch keeps ahead of a reader by a distance that grows with its streak.
func (f *File) prefetch(start, end int64) {
	a := &f.ahead
	a.mu.Lock()
	defer a.mu.Unlock()

	if start < a.next-sequentialSlack || start > a.next+sequentialSlack {
		a.next, a.streak, a.covered = start, 0, 0
	}
	a.streak += max(end-max(a.next, start), 0)
	a.next, a.covered = max(a.next, end), max(a.covered, end)

	for a.streak >= minStreak && a.covered < a.next+min(4*a.streak, maxAhead) {
		extents, reached, size, err := f.extents(a.covered, a.covered+content.RunSize)
		if err != nil || a.covered >= size {
			return
		}

		ids := make([]blob.ID, len(extents))
		for i, e := range extents {
			ids[i] = e.Blob
		}
		if !f.tree.content.Prefetch(ids, a.streak) {
			return
		}
		a.covered = reached
	}
}
