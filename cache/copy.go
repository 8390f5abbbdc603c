package cache

import "github.com/fmsrfs/fmsrfs/internal/catalog"

// AddCopy appends a sealed blob to the open segment, and returns where it lies.
// Unlike Update.AddBlob, it sets no row. The caller has waited for room.
func (s *Spool) AddCopy(sealed []byte) (at catalog.Location, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()

	if s.refusal != nil {
		return at, s.refusal
	}
	if err := s.closeIfFull(); err != nil {
		return at, err
	}

	if s.open == nil {
		b, err := beginBatch(s.disk, s.next)
		if err != nil {
			return at, err
		}
		s.open, s.next = b, s.next+1
		s.batches, s.bySegment[b.Segment] = append(s.batches, b.Batch), b.Number
	}

	at = catalog.Location{Segment: s.open.Segment, Offset: int(s.open.SegmentSize), Length: len(sealed)}
	return at, s.open.add(nil, sealed)
}
