package segment

import (
	"bytes"
	"context"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/agent"
)

// challengeBlocks bounds the blocks of all servers in one challenge of a check,
// since they may have to be downloaded.
const challengeBlocks = 16 << 10

// checkSketches is a check with agents, after Chen, Ammula and Curtmola, "Towards
// Server-side Repair for Erasure Coding-based Distributed Storage Systems".
func (c *Cluster) checkSketches(ctx context.Context, r Record, rows []Range, report *Report) {
	for _, spans := range groupRanges(rows, challengeBlocks/r.code.Chunks()) {
		if !c.challenge(ctx, r, report.responsive(r), integrity.NewSeed(), spans, report).settle(ctx) {
			c.checkBlocks(ctx, r, spans, report) // the row check can tell more from single rows
		}
	}
}

// checkWholeSketches covers every byte of every shard: the rows with one sketch, the tags with
// their digest, and the header as it is.
func (c *Cluster) checkWholeSketches(ctx context.Context, r Record, report *Report) {
	// The shards of any agent that fails are downloaded.
	if c.checking.Acquire(ctx, 1) != nil {
		return
	}
	defer c.checking.Release(1)

	all := []Range{{0, r.Rows()}}
	if !c.challenge(ctx, r, report.responsive(r), integrity.NewSeed(), all, report).settle(ctx) {
		c.checkBlocks(ctx, r, all, report)
	}

	var errs [MaxServers]error
	eachServer(r.stored()&^report.failed(), func(server int) { errs[server] = c.checkHeader(ctx, r, server) })

	for server, err := range errs {
		report.Note(server, err)
	}
}

func (c *Cluster) checkHeader(ctx context.Context, r Record, server int) error {
	header := make([]byte, r.headerSize())

	n, err := c.stores[server].Get(ctx, r.ShardName(server), 0, header)
	if err != nil {
		return shardError(r, server, err)
	}
	if !bytes.Equal(header[:n], r.header(server, c.shardKey(r, server))) {
		return corruptShard(r, server, "its header is altered")
	}

	return nil
}

// groupRanges deals ranges into groups of at most that many rows, each of which
// an agent takes in one request.
func groupRanges(ranges []Range, rows int) [][]Range {
	var (
		groups [][]Range
		room   int
	)

	for _, span := range cutRanges(ranges, rows) {
		if span.length() > room || len(groups[len(groups)-1]) == agent.MaxSpans {
			groups, room = append(groups, nil), rows
		}

		groups[len(groups)-1] = append(groups[len(groups)-1], span)
		room -= span.length()
	}

	return groups
}

// checkToken compares each server with the token alone, so no number of them can
// outvote it.
func (c *Cluster) checkToken(ctx context.Context, r Record, token Token, report *Report) {
	var spans []Range
	for _, row := range token.rows(r.dataRows()) {
		spans = appendRange(spans, Range{row, row + 1})
	}

	ch := c.challenge(ctx, r, report.responsive(r), token.seed, spans, report)
	expected := r.code.Matrix.Times(token.natives)

	ch.confirm(ctx, ch.differing(ch.claimed, expected))

	for _, server := range ch.differing(ch.proven, expected).Indexes() {
		report.Note(server, corruptShard(r, server, "its tags are valid, but it contradicts a token"))
	}
}

// differing returns those of the servers whose sketches are not the expected ones.
func (ch *challenge) differing(servers ServerSet, expected coding.Matrix) ServerSet {
	for _, server := range servers.Indexes() {
		if ch.matches(server, expected.Rows(ch.record.chunksOf(server))) {
			servers = servers.Without(server)
		}
	}

	return servers
}
