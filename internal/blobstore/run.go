package blobstore

import (
	"context"

	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/buffer"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

const (
	// RunSize is about how much content callers should ask for at a time.
	RunSize = 4 << 20

	maxRun        = RunSize + 2*blob.MaxSize
	maxPrefetches = 8
)

// ReadEach visits blobs in order, and fetches those that lie side by side in one
// go. It keeps large reads out of the caches. visit gets a blob's content, valid
// for that call only, or the reason why there is none.
func (s *Store) ReadEach(ctx context.Context, ids []blob.ID, visit func(i int, content []byte, err error) error) error {
	return s.eachSealed(ctx, ids, false, func(i int, sealed []byte) error {
		return s.openOrLoad(ctx, ids[i], sealed, func(content []byte, err error) error { return visit(i, content, err) })
	})
}

// ReadSealed is ReadEach for blobs that are to be stored again. It gives them verified, and sealed
// with the present key.
func (s *Store) ReadSealed(ctx context.Context, ids []blob.ID, visit func(i int, sealed []byte, err error) error) error {
	return s.eachSealed(ctx, ids, false, func(i int, sealed []byte) error {
		if s.Sealer.Renew(ids[i], sealed) == nil {
			return visit(i, sealed, nil)
		}

		content, err := s.load(ctx, ids[i], false)
		if err != nil {
			return visit(i, nil, err)
		}
		defer content.Release()
		return visit(i, s.Sealer.Seal(nil, ids[i], content.Bytes), nil)
	})
}

// openOrLoad tries harder if sealed is not the blob.
func (s *Store) openOrLoad(ctx context.Context, id blob.ID, sealed []byte, visit func([]byte, error) error) error {
	var visited error
	if s.Sealer.Lend(id, sealed, func(content []byte) { visited = visit(content, nil) }) == nil {
		return visited
	}

	content, err := s.load(ctx, id, false)
	if err != nil {
		return visit(nil, err)
	}
	defer content.Release()
	return visit(content.Bytes, nil)
}

// Prefetch starts to bring blobs into memory. It is false, and does nothing, when
// enough is under way already. A reader that has streamed more than a quarter of
// the read cache's size goes past it, or one large file would empty it.
func (s *Store) Prefetch(ids []blob.ID, streamed int64) bool {
	select {
	case s.prefetched <- struct{}{}:
	default:
		return false
	}

	var claimed []blob.ID
	for _, id := range ids {
		if fetch := s.blobs.Claim(id); fetch == nil {
			claimed = append(claimed, id)
		} else {
			fetch.Release()
		}
	}

	s.prefetches.Go(func() {
		// A blob that does not open is left to its reader, who tries harder.
		_ = s.eachSealed(s.ctx, claimed, streamed < s.Cache.Limit()/4, func(i int, sealed []byte) error {
			content, _ := s.open(claimed[i], sealed)
			s.blobs.Fill(claimed[i], content)
			return nil
		})
		<-s.prefetched
	})
	return true
}

// eachSealed visits every blob with its sealed bytes, or with nil where the quick
// way has failed. Only visit can make it fail.
func (s *Store) eachSealed(ctx context.Context, ids []blob.ID, keep bool, visit func(i int, sealed []byte) error) error {
	places := make([]catalog.Location, len(ids))
	for i, id := range ids {
		places[i], _ = s.locate(id) // the zero place yields nil
	}

	for first := 0; first < len(ids); {
		run, end := places[first], first+1
		for ; end < len(ids) && follows(run, places[end]); end++ {
			run.Length += places[end].Length
		}

		var err error
		s.readRun(ctx, run, keep, func(data []byte) {
			for ; first < end && err == nil; first++ {
				err = visit(first, data[places[first].Offset-run.Offset:][:places[first].Length])
			}
		})

		for ; first < end && err == nil; first++ {
			err = visit(first, nil)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func follows(run, next catalog.Location) bool {
	return next.Segment == run.Segment && next.Offset == run.End() && run.Length+next.Length <= maxRun
}

// readRun calls use unless it fails.
func (s *Store) readRun(ctx context.Context, run catalog.Location, keep bool, use func([]byte)) {
	if s.Spool.Holds(run.Segment) {
		scratch := buffer.New(run.Length)
		defer scratch.Release()

		if found, _ := s.Spool.ReadBlob(run, scratch.Bytes); found { // a read of each blob meets an error again
			use(scratch.Bytes)
			return
		}
	}

	if record, err := s.record(run); err == nil {
		_ = s.readWindows(ctx, record, run, keep, use) // each blob is then tried alone, for an error of its own
	}
}
