package archive

import (
	"context"
	"errors"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/internal/base/sched"
	"github.com/fmsrfs/fmsrfs/internal/buffer"
	"github.com/fmsrfs/fmsrfs/internal/damage"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	// The shards of this many segments are in memory at once.
	parallelUploads = 3

	// A command that only looks is over before an old backlog starts to upload.
	startDelay = time.Second
	minRetry   = time.Second
	maxRetry   = 15 * time.Second
)

// uploader moves batches from the spool to the servers, in attempts. An attempt
// runs until something fails; the next one starts after a pause.
type uploader struct {
	a      *Archive
	wake   chan struct{} // ends a pause
	coding sched.Turn    // one segment at a time, which uses all cores

	mu       sync.Mutex                // guards the fields below
	uploaded map[uint64]segment.Record // by batch, until committed, so that no attempt sends one twice
	attempt  uint64                    // the running one, or the last
	running  bool
	failure  error // of the last attempt that ended
}

func newUploader(a *Archive) *uploader {
	u := &uploader{a: a, wake: make(chan struct{}, 1), coding: sched.NewTurn(), uploaded: make(map[uint64]segment.Record)}
	if a.spool.Pending() == 0 {
		u.hurry()
	}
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

	c, err := u.encode(ctx, b)
	if err != nil {
		return err
	}
	record, err := a.cluster.Store(ctx, c.Encoded)
	if err != nil {
		return err
	}
	a.spool.SetStalled(nil, time.Now())

	err = errors.Join(
		a.ledger.Change(b.Segment, func(m *damage.Mark) { m.Unwritten, m.Spoilt = record.Missing, c.spoilt }),
		a.tokens.renew(b.Segment, c.tokens))
	if err != nil {
		return err
	}

	// This only adds to the open batch. If the disk is too full for that, it is this
	// upload that makes room, and the next Sync tries again.
	if len(c.spoilt) > 0 {
		if err := a.publishLosses(); err != nil {
			a.logger.WithError(err).Warn("could not record the loss in the catalog; run `fmsrfs sync`")
		}
	}

	u.mu.Lock()
	defer u.mu.Unlock()
	u.uploaded[b.Number] = record
	return nil
}

// coded is a segment that is ready to be stored.
type coded struct {
	segment.Encoded
	spoilt []segment.Range
	tokens []segment.Token
}

func (u *uploader) encode(ctx context.Context, b cache.Batch) (c coded, err error) {
	a := u.a
	if err := u.coding.Take(ctx); err != nil {
		return c, err
	}
	defer u.coding.Give()

	data := buffer.New(int(b.SegmentSize))
	defer data.Release()

	if c.spoilt, err = a.spool.ReadSegment(b, data.Bytes); err != nil {
		return c, err
	}
	if len(c.spoilt) > 0 {
		a.logger.Error("the local disk has spoilt data in the spool; `fmsrfs fsck` lists the files")
	}

	c.tokens = segment.NewTokens(a.params(), data.Bytes)
	c.Encoded, err = a.cluster.Encode(b.Segment, a.params(), data.Bytes)
	return c, err
}

// hurry ends the pause between attempts, and returns the last attempt that began.
func (u *uploader) hurry() uint64 {
	u.mu.Lock()
	defer u.mu.Unlock()

	if !u.running {
		select {
		case u.wake <- struct{}{}:
		default:
		}
	}
	return u.attempt
}

// failed returns the last attempt that has ended, and why.
func (u *uploader) failed() (uint64, error) {
	u.mu.Lock()
	defer u.mu.Unlock()

	if u.running {
		return u.attempt - 1, u.failure
	}
	return u.attempt, u.failure
}
