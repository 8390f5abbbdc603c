package archive

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/damage"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	// parallelUploads segments are in memory at once, each with its shards.
	parallelUploads = 3
	// Batches that are ready share a commit, up to this many and this much journal.
	maxCommitBatches = 64
	maxCommitJournal = 4 << 20

	// A command that only looks is over before an old backlog starts to upload.
	startDelay = time.Second
	minRetry   = time.Second
	maxRetry   = 15 * time.Second
)

// uploader moves batches from the spool to the servers, in attempts. An attempt
// runs until something fails; the next one starts after a pause.
type uploader struct {
	a       *Archive
	wake    chan struct{} // ends a pause
	buffers sync.Pool

	mu       sync.Mutex                // guards the fields below
	uploaded map[uint64]segment.Record // by batch, until committed, so that no attempt sends one twice
	attempt  uint64                    // the running one, or the last
	running  bool
	failure  error // of the last attempt that ended
}

func newUploader(a *Archive) *uploader {
	u := &uploader{a: a, wake: make(chan struct{}, 1), uploaded: make(map[uint64]segment.Record)}
	u.buffers.New = func() any { return new([]byte) }
	return u
}

func (u *uploader) run(ctx context.Context) {
	for pause := startDelay; ; {
		select {
		case <-ctx.Done():
			return
		case <-u.wake:
		case <-time.After(pause):
		}

		commit := u.a.committer.sent.Load()
		u.setRunning(true, nil)
		err := u.try(ctx)
		if ctx.Err() != nil {
			return
		}

		if u.a.spool.Stalled() == nil && !errors.Is(err, ErrReadOnly) {
			u.a.logger.WithError(err).Warn("uploads wait in the spool, and resume by themselves")
		}
		u.setRunning(false, err)
		u.a.spool.SetStalled(err, time.Now())

		if pause = min(2*pause, maxRetry); u.a.committer.sent.Load() > commit {
			pause = minRetry
		}
	}
}

func (u *uploader) setRunning(running bool, failure error) {
	u.mu.Lock()
	defer u.mu.Unlock()

	if u.running = running; running {
		u.attempt++
	} else {
		u.failure = failure
	}
}

// upload is a batch on its way.
type upload struct {
	cache.Batch
	done chan struct{}
	err  error
}

func (u *uploader) try(ctx context.Context) error {
	if err := u.a.committer.resume(ctx); err != nil {
		return err
	}
	if u.a.spool.Pending() == 0 {
		u.a.spool.SetStalled(nil, time.Now())
	}

	queue := make(chan *upload, maxCommitBatches)
	group, ctx := errgroup.WithContext(ctx)

	group.Go(func() error { return u.feed(ctx, queue) })
	group.Go(func() error { return u.commitAll(ctx, queue) })
	return group.Wait()
}

// feed starts an upload for each batch as it closes.
func (u *uploader) feed(ctx context.Context, queue chan<- *upload) error {
	var running errgroup.Group
	running.SetLimit(parallelUploads)
	defer running.Wait() //nolint:errcheck // each upload carries its own error

	for after := u.a.index.Head().Through; ; {
		closed, changed := u.a.spool.Closed(after, 1)
		if len(closed) == 0 {
			select {
			case <-changed:
				continue
			case <-ctx.Done():
				return ctx.Err()
			}
		}

		next := &upload{Batch: closed[0], done: make(chan struct{})}
		select {
		case queue <- next:
		case <-ctx.Done():
			return ctx.Err()
		}

		running.Go(func() error {
			defer close(next.done)
			next.err = u.send(ctx, next.Batch)
			return nil
		})
		after = next.Number
	}
}

func (u *uploader) record(batch uint64) (segment.Record, bool) {
	u.mu.Lock()
	defer u.mu.Unlock()

	record, found := u.uploaded[batch]
	return record, found
}

func (u *uploader) send(ctx context.Context, b cache.Batch) error {
	a := u.a
	if _, done := u.record(b.Number); done || b.SegmentSize == 0 {
		return nil
	}
	if err := a.pool.Writable(ctx); err != nil {
		return err
	}

	buffer := u.buffers.Get().(*[]byte)
	defer u.buffers.Put(buffer)
	if int64(cap(*buffer)) < b.SegmentSize {
		*buffer = make([]byte, max(b.SegmentSize, min(4*b.SegmentSize, a.spool.SegmentSize()+blob.MaxSize+blob.Overhead)))
	}
	data := (*buffer)[:b.SegmentSize]

	spoilt, err := a.spool.ReadSegment(b, data)
	if err != nil {
		return err
	}
	if len(spoilt) > 0 {
		a.logger.Error("the local disk has spoilt data in the spool; `fmsrfs fsck` lists the files")
	}

	record, err := a.cluster.Upload(ctx, b.Segment, a.params(), data)
	if err != nil {
		return err
	}
	a.spool.SetStalled(nil, time.Now())

	err = errors.Join(
		a.ledger.Change(b.Segment, func(m *damage.Mark) { m.Unwritten, m.Spoilt = record.Missing, spoilt }),
		a.tokens.renew(b.Segment, segment.NewTokens(record.Params, data)))
	if err != nil {
		return err
	}

	u.mu.Lock()
	defer u.mu.Unlock()
	u.uploaded[b.Number] = record
	return nil
}

// commitAll commits the uploads in order, as many at a time as have finished.
func (u *uploader) commitAll(ctx context.Context, queue <-chan *upload) error {
	var waiting []*upload

	for {
		if len(waiting) == 0 {
			select {
			case next := <-queue:
				waiting = append(waiting, next)
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		if <-waiting[0].done; waiting[0].err != nil {
			return waiting[0].err
		}
		for len(queue) > 0 && len(waiting) < maxCommitBatches {
			waiting = append(waiting, <-queue)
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
