package blobstore

import (
	"context"
	"fmt"

	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// ReadExtent fills buf, which has the extent's length.
func (s *Store) ReadExtent(ctx context.Context, e catalog.Extent, buf []byte) error {
	var short error

	if err := s.Read(ctx, e.Blob, func(content []byte) { short = copyExtent(buf, e, content) }); err != nil {
		return err
	}
	return short
}

// ReadExtents fills the memory that place gives for each extent's range. Like
// ReadEach, it fetches neighbours in one go and keeps them out of the caches.
func (s *Store) ReadExtents(ctx context.Context, extents []catalog.Extent, place func(start, end int64) []byte) error {
	ids := make([]blob.ID, len(extents))
	for i, e := range extents {
		ids[i] = e.Blob
	}

	return s.eachSealed(ctx, ids, false, func(i int, sealed []byte) error {
		e := extents[i]
		buf := place(e.Start, e.End)

		// Most extents are a whole blob, which is then decrypted where it belongs.
		if size, exact := blob.ContentSize(sealed); exact && size == len(buf) && e.Skip == 0 {
			if _, err := s.Sealer.Open(buf, e.Blob, sealed); err == nil {
				return nil
			}
		}

		return s.openOrLoad(ctx, e.Blob, sealed, func(content []byte, err error) error {
			if err != nil {
				return err
			}
			return copyExtent(buf, e, content)
		})
	})
}

func copyExtent(buf []byte, e catalog.Extent, content []byte) error {
	if e.Skip+e.End-e.Start > int64(len(content)) {
		return fmt.Errorf("%w: blob %s is shorter than its extent", segment.ErrLost, e.Blob)
	}

	copy(buf, content[e.Skip:])
	return nil
}
