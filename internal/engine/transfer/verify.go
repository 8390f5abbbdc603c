package transfer

import (
	"bytes"
	"context"
	"errors"

	"github.com/fmsrfs/fmsrfs/internal/base/localfs"
	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/blobstore"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

var (
	errDiffers = errors.New("the contents differ")
	errChanged = errors.New("it changed while it was read")
)

// verification compares a local file with an archived one of the same size. A blob's name is a hash
// of its content, so this asks no server unless an extent is only a part of its blob.
type verification struct {
	blobs *blobstore.Store
	files *tree.Tree
	// fetch allows those requests. Otherwise such a file counts as different.
	fetch bool
}

// same is false for a file that changes meanwhile, and for any that cannot be read.
func (v verification) same(ctx context.Context, n tree.Node, dir *localfs.Dir, name string, info localfs.Info) bool {
	file, err := dir.Open(name, info)
	if err != nil {
		return false
	}
	defer file.Close()

	scratch := blob.Borrow()
	defer scratch.Release()

	var reached int64
	err = v.files.EachExtent(n.Number, func(e catalog.Extent) error {
		if !isZeros(file, reached, e.Start, scratch.Bytes) {
			return errDiffers
		}
		reached = e.End

		content := scratch.Bytes[:e.End-e.Start]
		if _, err := file.ReadAt(content, e.Start); err != nil || !v.isExtent(ctx, e, content) {
			return errDiffers
		}
		return ctx.Err()
	})

	return err == nil && isZeros(file, reached, n.Size, scratch.Bytes) && !file.Changed()
}

func (v verification) isExtent(ctx context.Context, e catalog.Extent, content []byte) (same bool) {
	if same = e.Skip == 0 && v.blobs.Sealer.Name(content) == e.Blob; same || !v.fetch {
		return same
	}

	err := v.blobs.Read(ctx, e.Blob, func(whole []byte) { same = bytes.HasPrefix(whole[min(int(e.Skip), len(whole)):], content) })
	return err == nil && same
}

func isZeros(file *localfs.File, start, end int64, scratch []byte) bool {
	for start < end {
		if start, _ = file.NextData(start); start >= end {
			break
		}

		piece := scratch[:min(int64(len(scratch)), end-start)]
		if _, err := file.ReadAt(piece, start); err != nil || bytes.Count(piece, []byte{0}) < len(piece) {
			return false
		}
		start += int64(len(piece))
	}
	return true
}
