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
	// A commit waits for at most this many, and on a slow line for no longer than this.
	sharedCommit  = 6
	sharePatience = 10 * time.Second
)

// commitAll commits the uploads in order, as many at a time as have finished.
func (u *Uploader) commitAll(ctx context.Context, queue <-chan *upload) error {
	var waiting []*upload

	for {
		var err error
		if waiting, err = gather(ctx, queue, waiting, u.shareCount); err != nil {
			return err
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

// gather adds the queue's uploads to waiting. It returns once the wanted number have ended,
// or one has failed, or the first has waited long enough.
func gather(ctx context.Context, queue <-chan *upload, waiting []*upload, wanted func() int) ([]*upload, error) {
	var overdue <-chan time.Time

	for i := 0; i < wanted(); i++ {
		for len(waiting) <= i || (len(queue) > 0 && len(waiting) < maxCommitBatches) {
			select {
			case next := <-queue:
				waiting = append(waiting, next)
			case <-ctx.Done():
				return nil, ctx.Err()
			}
		}

		select {
		case <-waiting[i].done:
		case <-overdue:
			return waiting, nil
		}
		if waiting[i].err != nil {
			break
		}
		if overdue == nil {
			overdue = time.After(sharePatience)
		}
	}
	return waiting, nil
}

// shareCount returns how many uploads the next commit waits for. A commit costs as many syncs and
// requests as a segment does, so several share one while a backlog keeps the servers busy. Writers
// refill the backlog only after a commit has made room, so it is asked again after each upload.
func (u *Uploader) shareCount() int {
	backlog, _ := u.Spool.Closed(u.Spool.Committed(), 2*sharedCommit)
	return max(len(backlog)/2, 1)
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
