package upload

import (
	"context"
	"fmt"
	"maps"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
)

const (
	// Batches that are ready share a commit, up to this many and this much journal.
	maxCommitBatches = 64
	maxCommitJournal = 4 << 20
	// A commit waits for at most this many.
	sharedCommit = 6
)

// commitAll commits the uploads in order, as many at a time as have finished.
func (u *Uploader) commitAll(ctx context.Context, queue <-chan *upload) error {
	var waiting []*upload

	for {
		// A commit costs as many syncs and requests as a segment does. So under a
		// backlog, which keeps the servers busy meanwhile, several share one.
		backlog, _ := u.Spool.Closed(u.Spool.Committed(), 2*sharedCommit)
		wanted := max(len(backlog)/2, 1)

		for len(waiting) < wanted || (len(queue) > 0 && len(waiting) < maxCommitBatches) {
			select {
			case next := <-queue:
				waiting = append(waiting, next)
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		for _, next := range waiting[:wanted] {
			if <-next.done; next.err != nil {
				break
			}
		}
		if err := waiting[0].err; err != nil {
			return err
		}

		ready := finished(waiting)
		if err := u.commit(ctx, waiting[:ready]); err != nil {
			return err
		}
		waiting = waiting[ready:]
		u.setStalled(nil, time.Now())
	}
}

// finished counts the leading uploads that can share a commit.
func finished(uploads []*upload) int {
	journal := int64(0)

	for i, next := range uploads {
		select {
		case <-next.done:
		default:
			return i
		}
		if journal += next.JournalSize; next.err != nil || (i > 0 && journal > maxCommitJournal) {
			return i
		}
	}
	return len(uploads)
}

func (u *Uploader) commit(ctx context.Context, uploads []*upload) error {
	var (
		batches []catalog.Batch
		bytes   int64
	)
	for _, next := range uploads {
		batch, err := u.batchOf(next.Batch)
		if err != nil {
			return err
		}
		batches, bytes = append(batches, batch), bytes+next.SegmentSize
	}

	err := u.Committer.Commit(ctx, batches, uploads[len(uploads)-1].Number, bytes)

	u.mu.Lock()
	defer u.mu.Unlock()
	committed := u.Spool.Committed()
	u.transit.after(committed)
	maps.DeleteFunc(u.uploaded, func(batch uint64, _ stored) bool { return batch <= committed })
	return err
}

// batchOf adds what only the upload knows: the segment's record, and what of it was spoilt.
func (u *Uploader) batchOf(b local.Batch) (batch catalog.Batch, err error) {
	if batch.Changes, err = u.Spool.Changes(b); err != nil {
		return batch, err
	}

	record, found := u.record(b.Number)
	if !found {
		return batch, nil
	}

	value, err := record.MarshalBinary()
	if err != nil {
		return batch, fmt.Errorf("segment %s: %w", record.ID, err)
	}
	batch.Added = []catalog.Change{{Key: catalog.SegmentKey(record.ID), Value: value}}

	if len(record.spoilt) > 0 {
		batch.Changes = append(batch.Changes, catalog.Change{Key: catalog.LossKey(record.ID), Value: catalog.Loss{Spoilt: record.spoilt}.Encode()})
	}
	return batch, nil
}
