package archive

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/progress"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

type locatedBlob struct {
	id blob.ID
	at catalog.Location
}

// moveBlobs stores blobs again in new segments. It returns the segments that keep
// a blob because it cannot be read.
func (a *Archive) moveBlobs(ctx context.Context, blobs []locatedBlob) (stuck map[segment.ID]bool, err error) {
	const blobsPerRead = 4096

	slices.SortFunc(blobs, func(x, y locatedBlob) int {
		return cmp.Or(bytes.Compare(x.at.Segment[:], y.at.Segment[:]), cmp.Compare(x.at.Offset, y.at.Offset))
	})
	stuck = make(map[segment.ID]bool)
	advance := progress.Counter(ctx, "repack", int64(len(blobs)))

	for some := range slices.Chunk(blobs, blobsPerRead) {
		ids := make([]blob.ID, len(some))
		for i, b := range some {
			ids[i] = b.id
		}

		err := a.content.ReadEach(ctx, ids, func(i int, content []byte, err error) error {
			advance()

			if errors.Is(err, ErrLost) {
				stuck[some[i].at.Segment] = true
				return nil
			} else if err != nil {
				return err
			}
			return a.content.Move(ctx, ids[i], content)
		})
		if err != nil {
			return nil, err
		}
	}
	return stuck, nil
}
