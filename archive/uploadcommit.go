package archive

import (
	"context"
	"fmt"
	"maps"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	// Batches that are ready share a commit, up to this many and this much journal.
	maxCommitBatches = 64
	maxCommitJournal = 4 << 20
	// A commit waits for at most this many.
	sharedCommit = 6
)

// commitAll commits the uploads in order, as many at a time as have finished.
func (u *uploader) commitAll(ctx context.Context, queue <-chan *upload) error {
	var waiting []*upload

	for {
		// A commit costs as many syncs and requests as a segment does. So under a
		// backlog, which keeps the servers busy meanwhile, several share one.
		backlog, _ := u.a.spool.Closed(0, 2*sharedCommit)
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
		u.a.spool.SetStalled(nil, time.Now())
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

func (u *uploader) commit(ctx context.Context, uploads []*upload) error {
	var (
		batches []catalog.Batch
		bytes   int64
	)

	for _, next := range uploads {
		batch, err := u.a.spool.Changes(next.Batch)
		if err != nil {
			return err
		}

		if record, found := u.record(next.Number); found {
			value, err := record.MarshalBinary()
			if err != nil {
				return fmt.Errorf("segment %s: %w", record.ID, err)
			}
			batch.Added = []catalog.Change{{Key: catalog.SegmentKey(record.ID), Value: value}}
		}
		batches, bytes = append(batches, batch), bytes+next.SegmentSize
	}

	err := u.a.committer.commit(ctx, batches, bytes)

	u.mu.Lock()
	defer u.mu.Unlock()

	through := u.a.index.Head().Through
	maps.DeleteFunc(u.uploaded, func(batch uint64, _ segment.Record) bool { return batch <= through })
	return err
}
