package segment

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/base/ranged"
	"github.com/fmsrfs/fmsrfs/internal/buffer"
)

// parallelFetches is how many spans are downloaded at once from a server that gives one range at a time.
const parallelFetches = 4

// fetchSpans returns a piece of all a server's chunks for each span. It ends early, after a
// piece that shows the shard to be missing or the server to be away.
func (c *Cluster) fetchSpans(ctx context.Context, r Record, server int, spans []Range) (pieces []*piece) {
	chunks := r.chunksOf(server)
	reader, together := c.stores[server].(ranged.Reader)

	for rest := spans; len(rest) > 0; rest = spans[len(pieces):] {
		var more []*piece
		if together {
			more = c.fetchTogether(ctx, reader, r, server, rest[:min(len(rest), ranged.Max/len(chunks))])
		}

		if more == nil {
			together, more = false, make([]*piece, min(len(rest), parallelFetches))

			var running sync.WaitGroup
			for i := range more {
				running.Go(func() { more[i] = c.fetch(ctx, r, server, chunks, rest[i]) })
			}
			running.Wait()
		}

		pieces = append(pieces, more...)
		if slices.ContainsFunc(more, func(p *piece) bool { return p.err != nil && !errors.Is(p.err, cloudio.ErrCorrupt) }) {
			break
		}
	}

	return pieces
}

// fetchTogether makes one request, and returns nil unless that gives all the spans.
func (c *Cluster) fetchTogether(ctx context.Context, reader ranged.Reader, r Record, server int, spans []Range) []*piece {
	var (
		ranges []ranged.Range
		size   int
	)

	for chunk := range r.code.PerServer() {
		for _, span := range spans {
			ranges = append(ranges, ranged.Range{Offset: int64(r.blockOffset(chunk, span.Start)), Length: span.length() * integrity.SealedSize})
			size += span.length() * integrity.SealedSize
		}
	}

	answer := buffer.New(size)
	defer answer.Release()

	if reader.GetRanges(ctx, r.ShardName(server), ranges, answer.Bytes) != nil {
		return nil
	}

	key, rest := c.shardKey(r, server), answer.Bytes
	pieces := make([]*piece, len(spans))

	for i, span := range spans {
		pieces[i] = newPiece(server, r.chunksOf(server), span)
	}
	for chunk := range r.code.PerServer() {
		for _, p := range pieces {
			n := copy(p.sealed(chunk), rest)
			p.open(key, chunk, chunk, n)
			rest = rest[n:]
		}
	}
	for _, p := range pieces {
		p.judge(r, make([]error, len(p.chunks)))
	}

	return pieces
}
