package archive

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/internal/base/progress"
	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	blobsPerRead = 4096
	// An interruption undoes about this much of a move at most.
	bytesPerRound = 1 << 30
)

type locatedBlob struct {
	id blob.ID
	at catalog.Location
}

// obstacle is why a blob has stayed where it was.
type obstacle int

const (
	unreadable obstacle = iota + 1
	copySpoilt          // by the local disk, so another try may succeed
)

// move is a blob with a second copy that no row names yet.
type move struct {
	locatedBlob
	to catalog.Location
}

// moveBlobs stores blobs again in new segments, and returns the segments that keep
// one. Only the upload finds what the local disk has spoilt on the way, so a blob's
// row changes after that. An interruption leaves dead copies, which gc reclaims.
func (a *Archive) moveBlobs(ctx context.Context, blobs []locatedBlob) (left map[segment.ID]obstacle, err error) {
	slices.SortFunc(blobs, func(x, y locatedBlob) int {
		return cmp.Or(bytes.Compare(x.at.Segment[:], y.at.Segment[:]), cmp.Compare(x.at.Offset, y.at.Offset))
	})
	left = make(map[segment.ID]obstacle)
	advance := progress.Counter(ctx, "repack", int64(len(blobs)))

	for len(blobs) > 0 {
		round := blobs[:roundLength(blobs)]
		blobs = blobs[len(round):]

		moves, err := a.copyBlobs(ctx, round, left, advance)
		if err == nil {
			err = a.finishMoves(ctx, moves, left)
		}
		if err != nil {
			return nil, err
		}
	}
	return left, nil
}

// roundLength counts the leading blobs that move together.
func roundLength(blobs []locatedBlob) (length int) {
	for size := 0; length < len(blobs) && size < bytesPerRound; length++ {
		size += blobs[length].at.Length
	}
	return length
}

func (a *Archive) copyBlobs(ctx context.Context, blobs []locatedBlob, left map[segment.ID]obstacle, advance func()) (moves []move, err error) {
	for some := range slices.Chunk(blobs, blobsPerRead) {
		ids := make([]blob.ID, len(some))
		for i, b := range some {
			ids[i] = b.id
		}

		err := a.content.ReadEach(ctx, ids, func(i int, content []byte, err error) error {
			advance()

			if errors.Is(err, ErrLost) {
				left[some[i].at.Segment] = max(left[some[i].at.Segment], unreadable)
				return nil
			} else if err != nil {
				return err
			}

			to, err := a.content.Copy(ctx, ids[i], content)
			moves = append(moves, move{some[i], to})
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	return moves, nil
}

// finishMoves waits for the copies' upload, and leads each blob to its copy if that
// one's segment was whole.
func (a *Archive) finishMoves(ctx context.Context, moves []move, left map[segment.ID]obstacle) error {
	if err := a.flush(ctx); err != nil {
		return err
	}

	for some := range slices.Chunk(moves, rowsPerUpdate) {
		err := a.spool.Update(func(u *cache.Update) error {
			for _, m := range some {
				if a.ledger.HasLoss(m.to.Segment) {
					left[m.at.Segment] = copySpoilt
				} else {
					u.Set(catalog.BlobKey(m.id), m.to.Encode())
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}
