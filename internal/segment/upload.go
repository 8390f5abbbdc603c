package segment

import (
	"context"
	"fmt"
	"time"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
)

const withdrawTimeout = 2 * time.Second

// A Placer says which servers get the shards of a new segment.
type Placer interface {
	// Place returns a server for each position. If too few take writes, it names others too.
	Place(ctx context.Context, width int, shardSize int64) ([]Holder, error)
	// StandIn returns a server that takes writes and has not been tried, to join some holders.
	StandIn(ctx context.Context, holders, tried ServerSet, shardSize int64) (Holder, bool)
}

// Upload is Encode and then Store.
func (c *Cluster) Upload(ctx context.Context, id ID, p Params, data []byte) (Record, error) {
	encoded, err := c.Encode(id, p, data)
	if err != nil {
		return Record{}, err
	}

	return c.Store(ctx, encoded)
}

// Encoded is a segment's shards in memory.
type Encoded struct {
	record Record
	shards shardBuffers
}

// Encode codes and protects a segment, with a fresh matrix and fresh generations.
// It keeps no part of data.
func (c *Cluster) Encode(id ID, p Params, data []byte) (Encoded, error) {
	if err := p.Validate(); err != nil {
		return Encoded{}, err
	}

	if len(data) > MaxSize {
		return Encoded{}, fmt.Errorf("segment %s: %d bytes is more than %d", id, len(data), MaxSize)
	}

	r := Record{ID: id, Params: p, Size: len(data), Tokens: NewTokens(p, data), Key: len(*c.keys.Load()) - 1, code: coding.NewCode(p.shape(), newRandom())}
	if err := c.admit(r); err != nil {
		return Encoded{}, err
	}

	return c.encode(r, r.Holders(), newTable(data, r.code.Natives()), r.code.Matrix), nil
}

// Store uploads the shards, once. Servers that fail and have no stand-in go into
// Record.Missing; with fewer than k+1 shards stored, the error is ErrTooFewServers.
func (c *Cluster) Store(ctx context.Context, e Encoded) (Record, error) {
	r, report, err := c.spread(ctx, e)
	if err != nil {
		return Record{}, err
	}

	p := r.Params

	if err := ctx.Err(); err != nil {
		c.Withdraw(ctx, r)
		return Record{}, err
	}

	if stored := r.stored().Len(); stored <= p.Need {
		c.Withdraw(ctx, r)

		return Record{}, fmt.Errorf("%w: %d stored segment %s, and it takes %d: %w",
			ErrTooFewServers, stored, r.ID, p.Need+1, report.causes(r.Missing))
	}

	return r, nil
}

// spread gives the shards of a segment that is not placed yet to the Placer's servers.
func (c *Cluster) spread(ctx context.Context, e Encoded) (r Record, report Report, err error) {
	r = e.record
	if c.Placer != nil {
		holders, err := c.Placer.Place(ctx, r.Params.Servers, r.ShardSize())
		if err != nil {
			return r, report, err
		}

		r.place(holders)
	}

	r.Missing = r.Holders()

	for unsent, tried := r.Holders(), r.Holders(); unsent != 0 && ctx.Err() == nil; {
		placed := Encoded{record: r}
		for _, server := range unsent.Indexes() {
			placed.shards[server] = e.shards[r.position(server)]
		}

		puts := c.put(ctx, placed, unsent)
		report.merge(puts)
		r.Missing, unsent = r.Missing&^unsent|puts.Unreachable, 0

		for _, server := range puts.Unreachable.Indexes() {
			if c.Placer == nil {
				break
			}

			if other, found := c.Placer.StandIn(ctx, r.Holders().Without(server), tried, r.ShardSize()); found {
				r, unsent, tried = r.Moved(server, other), unsent.With(other.Server), tried.With(other.Server)
			}
		}
	}

	return r, report, nil
}

// Withdraw deletes the shards of a failed upload, or every retry would leave more
// of them. What it cannot delete quickly is left to gc.
func (c *Cluster) Withdraw(ctx context.Context, r Record) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), withdrawTimeout)
	defer cancel()

	eachServer(r.stored(), func(server int) { _ = c.stores[server].Delete(ctx, r.ShardName(server)) })
}

// encode makes some servers new shards, whose chunks are mix times the source.
func (c *Cluster) encode(r Record, servers ServerSet, source *table, mix coding.Matrix) Encoded {
	for _, server := range servers.Indexes() {
		r.shards[r.position(server)].generation = integrity.NewGeneration()
	}

	shards := c.seal(r, servers, source, mix)

	for _, server := range servers.Indexes() {
		r.shards[r.position(server)].digest = r.digest(shards[server].Bytes)
	}

	return Encoded{r, shards}
}

// put reports the servers that failed as unreachable.
func (c *Cluster) put(ctx context.Context, e Encoded, servers ServerSet) Report {
	r, shards := e.record, e.shards

	var errs [MaxServers]error

	eachServer(servers, func(server int) {
		errs[server] = c.stores[server].Put(ctx, r.ShardName(server), shards[server].Bytes)
		if errs[server] == nil {
			shards[server].Release() // a stand-in may need the others
		}
	})

	var report Report

	for server, err := range errs {
		if err != nil {
			report.Unreachable = report.Unreachable.With(server)
			report.explain(server, shardError(r, server, err))
		}
	}

	return report
}
