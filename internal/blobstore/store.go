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
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	blobMemory   = 64 << 20
	windowMemory = 16 << 20
)

// Parts are what a Store is made of.
type Parts struct {
	Sealer  *blob.Sealer
	Spool   *local.Spool
	Cache   *cache.ReadCache
	Cluster *segment.Cluster
	Health  Health

	// WaitForRoom slows a writer of size bytes down to the pace of the uploads. With
	// ahead above 0 it also waits while more than that is pending.
	WaitForRoom func(ctx context.Context, size, ahead int64) error
}

// Health hears what reads find, and says which stored blobs can be trusted.
type Health interface {
	// ReadMet hears what a read found out about the servers.
	ReadMet(context.Context, segment.Record, segment.Report)
	// ReadLost hears of a blob that no rung of a read recovered. It is spoilt if its
	// shards are right, and so was wrong before it was coded.
	ReadLost(at catalog.Location, spoilt bool) error
	// Refresh renews what is known of the servers and the catalog. A read that
	// failed calls it before its second try.
	Refresh(context.Context)

	// CanLeanOn reports whether a new file may rely on a segment's blobs.
	CanLeanOn(segment.ID) bool
	// CanLeanOnAll reports whether that holds for every segment.
	CanLeanOnAll() bool
	// Loses reports whether a blob is known to be unreadable.
	Loses(catalog.Location) bool
}

// Store holds an archive's blobs. It is safe for concurrent use.
type Store struct {
	*shared
	// avoided, if set, hears of the servers that this Store's reads had to avoid.
	avoided func(segment.ServerSet)
}

// shared is what a Store and those from Reporting have in common.
type shared struct {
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
	s := &shared{
		Parts:      parts,
		blobs:      cache.NewMemory[blob.ID](blobMemory),
		windows:    cache.NewMemory[cache.Window](windowMemory),
		prefetched: make(chan struct{}, maxPrefetches),
	}
	s.ctx, s.stop = context.WithCancel(context.Background())
	return &Store{shared: s}
}

// Reporting returns the same blobs, through reads that tell avoided of the servers
// that failed them.
func (s *Store) Reporting(avoided func(segment.ServerSet)) *Store {
	return &Store{shared: s.shared, avoided: avoided}
}

func (s *Store) observe(ctx context.Context, record segment.Record, report segment.Report) {
	if s.avoided != nil {
		s.avoided(report.Missing | report.Corrupt | report.Unreachable)
	}
	s.Health.ReadMet(ctx, record, report)
}

// Close ends the prefetches.
func (s *Store) Close() {
	s.stop()
	s.prefetches.Wait()
}

// Add makes sure that the archive has the blob when the update succeeds.
func (s *Store) Add(u *local.Update, b Blob) error {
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
func (s *Store) Keep(u *local.Update, id blob.ID) error {
	s.pins.add(id)

	at, err := u.Location(id)
	if errors.Is(err, local.ErrNoRow) {
		return local.ErrExpired
	}
	if err == nil && s.Health.Loses(at) {
		return fmt.Errorf("blob %s: %w", id, segment.ErrLost)
	}
	return err
}

// has denies a blob whose segment cannot be leaned on. Storing such a blob
// again moves it, and so repairs every file and every past point that holds it.
func (s *Store) has(rows local.Rows, id blob.ID) (bool, error) {
	at, err := rows.Location(id)
	if errors.Is(err, local.ErrNoRow) {
		return false, nil
	}
	return err == nil && s.Health.CanLeanOn(at.Segment), err
}

// Has reports whether the archive has a blob that can be relied on.
func (s *Store) Has(id blob.ID) (has bool) {
	_ = s.Spool.View(func(rows local.Rows) (err error) { // what cannot be looked up is not relied on
		has, err = s.has(rows, id)
		return err
	})
	return has
}

// StoreOne makes sure that the archive has a content as one blob.
func (s *Store) StoreOne(content []byte) error {
	prepared := s.Prepare(content)
	defer prepared.Release()
	return s.Spool.Update(func(u *local.Update) error { return s.Add(u, prepared.Blobs[0]) })
}

// StoreAgain moves a blob to the spool, however sound its present place seems.
func (s *Store) StoreAgain(id blob.ID, content []byte) error {
	sealed := s.Sealer.Seal(nil, id, content)

	return s.Spool.Update(func(u *local.Update) error {
		s.pins.add(id)
		u.AddBlob(id, sealed)
		return nil
	})
}

// Save reads a blob, and stores it again unless its segment can be leaned on. The read
// cache may have had its last copy.
func (s *Store) Save(ctx context.Context, id blob.ID) error {
	content, err := s.load(ctx, id, false)
	if err != nil {
		return err
	}
	defer content.Release()

	if err := s.WaitForRoom(ctx, int64(len(content.Bytes)), 0); err != nil {
		return err
	}
	return s.StoreOne(content.Bytes)
}
