package segment

import (
	"context"
	"fmt"
	"time"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
)

const withdrawTimeout = 2 * time.Second

// Upload codes, protects and stores a segment, with a fresh matrix and fresh
// generations. Servers that fail go into Record.Missing; with fewer than k+1
// shards stored, the error is ErrTooFewServers.
func (c *Cluster) Upload(ctx context.Context, id ID, p Params, data []byte) (Record, error) {
	if err := p.Validate(); err != nil {
		return Record{}, err
	}

	if len(data) > MaxSize {
		return Record{}, fmt.Errorf("segment %s: %d bytes is more than %d", id, len(data), MaxSize)
	}

	r := Record{ID: id, Params: p, Size: len(data), Tokens: NewTokens(p, data), code: coding.NewCode(p.shape(), newRandom())}
	if err := c.admit(r); err != nil {
		return Record{}, err
	}

	all := firstServers(p.Servers)
	r, report := c.write(ctx, r, all, newTable(data, r.code.Natives()), r.code.Matrix)

	r.Missing = report.Unreachable

	if err := ctx.Err(); err != nil {
		c.withdraw(ctx, r)
		return Record{}, err
	}

	if stored := r.stored().Len(); stored <= p.Need {
		c.withdraw(ctx, r)

		return Record{}, fmt.Errorf("%w: %d stored segment %s, and it takes %d: %w",
			ErrTooFewServers, stored, id, p.Need+1, report.causes(r.Missing))
	}

	return r, nil
}

// withdraw deletes the shards of a failed upload, or every retry would leave more
// of them. What it cannot delete quickly is left to gc.
func (c *Cluster) withdraw(ctx context.Context, r Record) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), withdrawTimeout)
	defer cancel()

	eachServer(r.stored(), func(server int) { _ = c.stores[server].Delete(ctx, r.ShardName(server)) })
}

// write gives some servers new shards, whose chunks are mix times the source. It
// returns the record with their new generations, and the servers that failed.
func (c *Cluster) write(ctx context.Context, r Record, servers ServerSet, source *table, mix coding.Matrix) (Record, Report) {
	for _, server := range servers.Indexes() {
		r.shards[server].generation = integrity.NewGeneration()
	}

	shards := c.seal(r, servers, source, mix)

	var errs [coding.MaxServers]error

	for _, server := range servers.Indexes() {
		r.shards[server].digest = r.digest(shards[server].bytes)
	}

	eachServer(servers, func(server int) {
		errs[server] = c.stores[server].Put(ctx, r.ShardName(server), shards[server].bytes)
		shards[server].release()
	})

	var report Report

	for server, err := range errs {
		if err != nil {
			report.Unreachable = report.Unreachable.With(server)
			report.explain(server, shardError(r, server, err))
		}
	}

	return r, report
}
