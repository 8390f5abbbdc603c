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
	if err := s.ensureOpen(); err != nil {
		return at, err
	}

	at = catalog.Location{Segment: s.open.Segment, Offset: int(s.open.SegmentSize), Length: len(sealed)}
	return at, s.open.add(nil, sealed)
}
