package tree

import (
	"cmp"
	"context"
	"syscall"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
)

// NextData returns the first offset from the given one on that is not in a hole.
func (f *File) NextData(ctx context.Context, offset int64) (int64, error) {
	return f.seek(ctx, offset, func(rows local.Rows, n Node) (int64, error) {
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
	return f.seek(ctx, offset, func(rows local.Rows, n Node) (int64, error) {
		if n.Stored == n.Size && !n.Excess {
			return n.Size, nil
		}

		err := rows.Extents(f.number, offset, func(e catalog.Extent) error {
			if e.Start > offset {
				return local.ErrStop
			}
			offset = e.End
			return nil
		})
		return min(offset, n.Size), err
	})
}

func (f *File) seek(ctx context.Context, offset int64, find func(local.Rows, Node) (int64, error)) (found int64, err error) {
	if err := f.Flush(ctx); err != nil {
		return 0, err
	}

	err = f.tree.viewNode(f.number, func(rows local.Rows, n Node) (err error) {
		if offset < 0 || offset >= n.Size {
			return syscall.ENXIO
		}
		found, err = find(rows, n)
		return err
	})
	return found, err
}
