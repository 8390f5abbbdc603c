package content

import (
	"context"

	"github.com/fmsrfs/fmsrfs/internal/blob"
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
	plain := blob.Borrow()
	defer blob.Return(plain)

	return s.eachSealed(ctx, ids, false, func(i int, sealed []byte) error {
		content, err := s.Sealer.Open(plain[:], ids[i], sealed)
		if err != nil {
			content, err = s.load(ctx, ids[i], false)
		}
		return visit(i, content, err)
	})
}

// Prefetch starts to bring blobs into memory. It is false, and does nothing, when
// enough is under way already.
func (s *Store) Prefetch(ids []blob.ID) bool {
	select {
	case s.prefetched <- struct{}{}:
	default:
		return false
	}

	var claimed []blob.ID
	for _, id := range ids {
		if _, mine := s.blobs.Claim(id); mine {
			claimed = append(claimed, id)
		}
	}

	s.prefetches.Go(func() {
		// A blob that does not open is left to its reader, who tries harder.
		_ = s.eachSealed(s.ctx, claimed, true, func(i int, sealed []byte) error {
			content, _ := s.Sealer.Open(nil, claimed[i], sealed)
			s.blobs.Fill(claimed[i], content, true)
			return nil
		})
		<-s.prefetched
	})
	return true
}

// eachSealed visits every blob with its sealed bytes, or with nil where the quick
// way has failed. Only visit can make it fail.
func (s *Store) eachSealed(ctx context.Context, ids []blob.ID, keep bool, visit func(i int, sealed []byte) error) error {
	buffer := stretchBuffers.Get().(*stretchBuffer)
	defer stretchBuffers.Put(buffer)

	places := make([]catalog.Location, len(ids))
	for i, id := range ids {
		places[i], _ = s.locate(id) // the zero place yields nil
	}

	for first := 0; first < len(ids); {
		run, end := places[first], first+1
		for ; end < len(ids) && follows(run, places[end]); end++ {
			run.Length += places[end].Length
		}
		fetched := run.Length > 0 && s.readRun(ctx, run, buffer[:run.Length], keep)

		for ; first < end; first++ {
			var sealed []byte
			if fetched {
				sealed = buffer[places[first].Offset-run.Offset:][:places[first].Length]
			}
			if err := visit(first, sealed); err != nil {
				return err
			}
		}
	}
	return nil
}

func follows(run, next catalog.Location) bool {
	return next.Segment == run.Segment && next.Offset == run.End() && run.Length+next.Length <= maxRun
}

func (s *Store) readRun(ctx context.Context, run catalog.Location, buf []byte, keep bool) bool {
	if s.Spool.ReadBlob(run, buf) {
		return true
	}

	record, err := s.record(run)
	return err == nil && s.readWindows(ctx, record, run.Offset, buf, keep) == nil
}
