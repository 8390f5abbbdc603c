package tree

import (
	"sync"

	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/blobstore"
)

const (
	// The kernel sends reads out of order, so near enough counts as sequential.
	sequentialSlack = 2 << 20
	// Prefetching starts after this much, which one small read never reaches.
	minStreak = 512 << 10
	maxAhead  = 32 << 20
)

// readAhead follows a sequential reader.
type readAhead struct {
	mu      sync.Mutex
	next    int64 // where the reader is
	streak  int64 // bytes that it has read in a row
	covered int64 // where the prefetched extents end
}

// prefetch keeps ahead of a reader by a distance that grows with its streak.
func (f *File) prefetch(start, end int64) {
	a := &f.ahead
	a.mu.Lock()
	defer a.mu.Unlock()

	if start < a.next-sequentialSlack || start > a.next+sequentialSlack {
		a.next, a.streak, a.covered = start, 0, 0
	}
	a.streak += max(end-max(a.next, start), 0)
	a.next, a.covered = max(a.next, end), max(a.covered, end)

	for a.streak >= minStreak && a.covered < a.next+min(4*a.streak, maxAhead) {
		extents, reached, size, err := f.extents(a.covered, a.covered+blobstore.RunSize)
		if err != nil || a.covered >= size {
			return
		}

		ids := make([]blob.ID, len(extents))
		for i, e := range extents {
			ids[i] = e.Blob
		}
		if !f.tree.content.Prefetch(ids, a.streak) {
			return
		}
		a.covered = reached
	}
}
