// Package blobstore stores blobs and gets them back: from the spool, the read
// cache or the servers. Equal content is stored once. It knows nothing of files.
package blobstore

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/damage"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	blobMemory   = 64 << 20
	windowMemory = 16 << 20
)

// Parts are what a Store is made of.
type Parts struct {
	Sealer  *blob.Sealer
	Spool   *cache.Spool
	Cache   *cache.ReadCache
	Cluster *segment.Cluster
	Ledger  *damage.Ledger

	// Observe hears what a read found out about the servers.
	Observe func(context.Context, segment.Record, segment.Report)
	// Refresh renews what is known of the servers and the catalog. A read that
	// failed calls it before its second try.
	Refresh func(context.Context)
}

// Store holds an archive's blobs. It is safe for concurrent use.
type Store struct {
	Parts

	blobs   *cache.Memory[blob.ID]
	windows *cache.Memory[cache.Window]

	ctx        context.Context // of prefetches
	stop       context.CancelFunc
	prefetches sync.WaitGroup
	prefetched chan struct{} // a slot for each running prefetch

	pins pins
}

// New returns a Store.
func New(parts Parts) *Store {
	s := &Store{
		Parts:      parts,
		blobs:      cache.NewMemory[blob.ID](blobMemory),
		windows:    cache.NewMemory[cache.Window](windowMemory),
		prefetched: make(chan struct{}, maxPrefetches),
	}
	s.ctx, s.stop = context.WithCancel(context.Background())
	return s
}

// Close ends the prefetches.
func (s *Store) Close() {
	s.stop()
	s.prefetches.Wait()
}

// Add makes sure that the archive has the blob when the update succeeds.
func (s *Store) Add(u *cache.Update, b Blob) error {
	s.pins.add(b.ID)

	// A blob that was new a moment ago needs no second search of the index. At worst
	// it is stored twice.
	if b.sealed == nil || u.IsPending(catalog.BlobKey(b.ID)) {
		if stored, err := s.has(u.Rows, b.ID); err != nil || stored {
			return err
		}
	}

	if b.sealed == nil {
		b.sealed = s.Sealer.Seal(nil, b.ID, b.content) // gc took it in the meantime
	}
	u.AddBlob(b.ID, b.sealed)
	return nil
}

// Keep is Add for a blob that is known only by name. It fails if gc has taken it,
// or if it is known to be lost.
func (s *Store) Keep(u *cache.Update, id blob.ID) error {
	s.pins.add(id)

	at, err := u.Location(id)
	if errors.Is(err, cache.ErrNoRow) {
		return cache.ErrExpired
	} else if err != nil || !s.Ledger.HasLoss(at.Segment) {
		return err
	}

	mark, err := s.Ledger.Get(at.Segment)
	if mark.Loses(at) {
		return fmt.Errorf("blob %s: %w", id, segment.ErrLost)
	}
	return err
}

// has distrusts a whole segment in which anything was lost. Storing such a blob
// again moves it, and so mends every file and every past point that holds it.
func (s *Store) has(rows cache.Rows, id blob.ID) (bool, error) {
	at, err := rows.Location(id)
	if errors.Is(err, cache.ErrNoRow) {
		return false, nil
	}
	return err == nil && !s.Ledger.HasLoss(at.Segment), err
}

// Copy stores a blob again in the open segment. Its row still names the old place.
func (s *Store) Copy(ctx context.Context, id blob.ID, content []byte) (catalog.Location, error) {
	scratch := blob.Borrow()
	defer scratch.Release()
	sealed := s.Sealer.Seal(scratch.Bytes, id, content)

	if err := s.Spool.WaitForRoom(ctx, int64(len(sealed)), 0); err != nil {
		return catalog.Location{}, err
	}
	return s.Spool.AddCopy(sealed)
}
