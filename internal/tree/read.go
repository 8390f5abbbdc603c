package tree

import (
	"context"

	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
)

// extents returns the first stored extents that overlap a range, clipped to it
// and to the file's size, and the offset up to which that is all of them.
func (f *File) extents(start, end int64) (extents []catalog.Extent, reached, size int64, err error) {
	err = f.tree.viewNode(f.number, func(rows local.Rows, n Node) (err error) {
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
		if err := f.tree.content.ReadExtent(ctx, e, buf[e.Start-offset:e.End-offset]); err != nil {
			return err
		}

		clear(buf[filled : e.Start-offset])
		filled = e.End - offset
	}

	clear(buf[filled:])
	return nil
}

// OnlyBlob returns the blob that a whole file is the start of, if there is one. The tree must not change.
func (t *Tree) OnlyBlob(n Node) (id blob.ID, found bool) {
	err := t.view(func(rows local.Rows) error {
		e, err := rows.Extent(n.Number, n.Size)
		id, found = e.Blob, e.Start == 0 && e.Skip == 0
		return err
	})
	return id, found && err == nil
}
