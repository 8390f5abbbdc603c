package blobstore

import (
	"sync"

	"github.com/fmsrfs/fmsrfs/internal/blob"
)

// pins holds the blobs that were written while gc ran. Deduplication can bring a
// blob back to life after gc's snapshot showed it dead.
type pins struct {
	mu  sync.Mutex
	set map[blob.ID]struct{} // nil unless gc runs
}

func (p *pins) add(id blob.ID) {
	p.mu.Lock()
	defer p.mu.Unlock()

	if p.set != nil {
		p.set[id] = struct{}{}
	}
}

func (p *pins) reset(set map[blob.ID]struct{}) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.set = set
}

// StartPinning remembers every blob that is added, until stop is called.
func (s *Store) StartPinning() (stop func()) {
	s.pins.reset(make(map[blob.ID]struct{}))
	return func() { s.pins.reset(nil) }
}

// Pinned reports whether a blob was added since StartPinning. Inside an update
// the answer holds until that update ends.
func (s *Store) Pinned(id blob.ID) bool {
	s.pins.mu.Lock()
	defer s.pins.mu.Unlock()

	_, pinned := s.pins.set[id]
	return pinned
}

// Pin remembers a blob as if it had just been added.
func (s *Store) Pin(id blob.ID) { s.pins.add(id) }
