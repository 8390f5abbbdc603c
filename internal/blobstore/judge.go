package blobstore

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	// One scan of the index remembers about this many blobs, at 28 bytes each.
	blobsPerScan = 1 << 20
	// They are forgotten after this long without use.
	scanLife = time.Minute
)

// placed is a blob in a segment.
type placed struct {
	id             blob.ID
	offset, length int32
}

// A Judge opens every blob of a segment. The index leads from blobs to segments only, so it scans
// that once for many segments: those whose IDs start with a byte from first to last.
type Judge struct {
	Store *Store
	Index *local.Index

	mu          sync.Mutex // guards the fields below
	blobs       map[segment.ID][]placed
	first, last byte
	head        catalog.Hash
	expiry      *time.Timer
}

// Wrong is a segment.Judge.
func (j *Judge) Wrong(ctx context.Context, id segment.ID, data []byte) (wrong []segment.Range, err error) {
	blobs, err := j.blobsOf(ctx, id)

	for _, b := range blobs {
		at := segment.Range{Start: int(b.offset), End: int(b.offset + b.length)}
		if at.End <= len(data) && !j.Store.IsIntact(b.id, data[at.Start:at.End]) {
			wrong = append(wrong, at)
		}
	}

	slices.SortFunc(wrong, func(a, b segment.Range) int { return a.Start - b.Start })
	return wrong, err
}

func (j *Judge) blobsOf(ctx context.Context, id segment.ID) ([]placed, error) {
	j.mu.Lock()
	defer j.mu.Unlock()

	// Later commits bring new segments, but no blobs into an old one.
	if j.blobs[id] == nil && (j.blobs == nil || id[0] < j.first || id[0] > j.last || j.head != j.Index.Head().Hash) {
		if err := j.scan(ctx, id[0]); err != nil {
			j.blobs = nil
			return nil, err
		}
	}

	if j.expiry == nil {
		j.expiry = time.AfterFunc(scanLife, j.forget)
	}
	j.expiry.Reset(scanLife)

	return j.blobs[id], nil
}

func (j *Judge) forget() {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.blobs = nil
}

// scan gives up the segments before the wanted ones first, and then those from the end.
func (j *Judge) scan(ctx context.Context, wanted byte) error {
	j.blobs, j.first, j.last, j.head = make(map[segment.ID][]placed), 0, 0xff, j.Index.Head().Hash

	snapshot := j.Index.Snapshot()
	defer snapshot.Close()

	count := 0
	return snapshot.Rows().Locations("", func(id blob.ID, at catalog.Location) error {
		if at.Segment[0] < j.first || at.Segment[0] > j.last {
			return nil
		}
		j.blobs[at.Segment] = append(j.blobs[at.Segment], placed{id, int32(at.Offset), int32(at.Length)})

		if count++; count > blobsPerScan && j.first < j.last {
			if j.first < wanted {
				j.first = wanted
			} else {
				j.last = wanted + (j.last-wanted)/2
			}
			count -= j.prune()
		}
		return ctx.Err()
	})
}

func (j *Judge) prune() (dropped int) {
	for id, blobs := range j.blobs {
		if id[0] < j.first || id[0] > j.last {
			dropped += len(blobs)
			delete(j.blobs, id)
		}
	}
	return dropped
}
