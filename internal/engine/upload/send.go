package upload

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fmsrfs/fmsrfs/internal/base/flow"
	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/buffer"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// upload is a batch on its way.
type upload struct {
	local.Batch
	done chan struct{}
	err  error
}

func (u *Uploader) try(ctx context.Context) error {
	if err := u.Committer.Resume(ctx); err != nil {
		return err
	}
	if u.Spool.Pending() == 0 {
		u.setStalled(nil, time.Now())
	}

	queue := make(chan *upload, maxCommitBatches)
	group, ctx := errgroup.WithContext(ctx)

	group.Go(func() error { return u.feed(ctx, queue) })
	group.Go(func() error { return u.commitAll(ctx, queue) })
	return group.Wait()
}

// feed starts an upload for each batch as it closes.
func (u *Uploader) feed(ctx context.Context, queue chan<- *upload) error {
	var running errgroup.Group
	running.SetLimit(parallelUploads)
	defer running.Wait() //nolint:errcheck // each upload carries its own error

	for after := u.Spool.Committed(); ; {
		closed, changed := u.Spool.Closed(after, 1)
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

func (u *Uploader) record(batch uint64) (stored, bool) {
	u.mu.Lock()
	defer u.mu.Unlock()

	record, found := u.uploaded[batch]
	return record, found
}

func (u *Uploader) send(ctx context.Context, b local.Batch) error {
	if _, done := u.record(b.Number); done {
		return nil
	}
	if b.SegmentSize == 0 {
		// It may have been uploaded once, before damage in the spool took its content.
		return u.Ledger.Note(ledger.Finding{Record: segment.Record{ID: b.Segment}, Edit: func(facts *health.Segment) { *facts = health.Segment{} }})
	}
	if err := u.Pool.Writable(ctx); err != nil {
		return err
	}

	params := u.Params()
	shardSize := segment.Record{Params: params, Size: params.Padded(int(b.SegmentSize))}.ShardSize()
	if err := u.spareLocks(ctx, params.Need+1, shardSize); err != nil {
		return err
	}

	c, err := u.encode(ctx, b, params)
	if err != nil {
		return err
	}
	sending := u.transit.begin(b, shardSize*int64(params.Servers))
	record, err := u.Cluster.Store(flow.WithProgress(ctx, sending), c.Encoded)
	if err != nil {
		return err
	}
	u.setStalled(nil, time.Now())

	err = errors.Join(
		u.Ledger.Note(ledger.Finding{Record: record, Edit: func(facts *health.Segment) { facts.Spoilt = c.spoilt }}),
		u.Tokens.Renew(b.Segment, c.tokens))
	if err != nil {
		return err
	}

	u.mu.Lock()
	defer u.mu.Unlock()
	u.uploaded[b.Number] = stored{record, c.spoilt}
	return nil
}

// spareLocks has the servers that have refused a write take a trial first, if an upload
// depends on them. The shards of each one that fails would stay locked on the others.
func (u *Uploader) spareLocks(ctx context.Context, quorum int, shardSize int64) error {
	if !u.Pool.HasLocks() {
		return nil
	}

	staying := u.Pool.Roster().Staying()
	errs := catalog.Each(staying, func(i int) error {
		if !u.Pool.Servers[i].Condition().Usable() {
			return u.Pool.Trouble(segment.ServerSet(0).With(i))
		}
		return u.Pool.Servers[i].WriteFailure()
	})

	for _, i := range staying.Indexes() {
		if errs[i] != nil && catalog.Quorum(quorum, errs) != nil {
			errs[i] = u.Pool.Servers[i].TryRoom(ctx, shardSize)
		}
	}
	return catalog.Quorum(quorum, errs)
}

// stored is a segment that is on the servers, and in no commit yet.
type stored struct {
	segment.Record
	spoilt []segment.Range
}

// coded is a segment that is ready to be stored.
type coded struct {
	segment.Encoded
	spoilt []segment.Range
	tokens []segment.Token
}

func (u *Uploader) encode(ctx context.Context, b local.Batch, params segment.Params) (c coded, err error) {
	if err := u.coding.Take(ctx); err != nil {
		return c, err
	}
	defer u.coding.Give()

	data := buffer.New(params.Padded(int(b.SegmentSize)))
	defer data.Release()

	u.Sealer.Fill(data.Bytes[b.SegmentSize:], b.Segment)
	if c.spoilt, err = u.Spool.ReadSegment(b, data.Bytes[:b.SegmentSize]); err != nil {
		return c, err
	}
	if len(c.spoilt) > 0 {
		u.Logger.Error("the local disk has spoilt data in the spool; `fmsrfs fsck` lists the files")
	}

	if err := u.renew(b, data.Bytes); err != nil {
		return c, err
	}

	c.tokens = segment.NewTokens(params, data.Bytes)
	c.Encoded, err = u.Cluster.Encode(b.Segment, params, data.Bytes)
	return c, err
}

// renew puts the blobs that were sealed before a rotation under the present key.
func (u *Uploader) renew(b local.Batch, data []byte) error {
	if u.Pool.Keys().Rotations() == 0 {
		return nil
	}

	changes, err := u.Spool.Changes(b)
	for _, change := range changes {
		if change.Key[:1] != catalog.BlobPrefix {
			continue
		}

		at, err := catalog.DecodeLocation(change.Value)
		if err == nil && at.Segment == b.Segment && at.End() <= len(data) && u.Sealer.MayBeFormer(data[at.Offset:at.End()]) {
			_ = u.Sealer.Renew(blob.ID([]byte(change.Key[1:])), data[at.Offset:at.End()]) // a spoilt one is known, and stays as it is
		}
	}
	return err
}
