package segment

import (
	"bytes"
	"context"
	"crypto/subtle"
	"slices"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/agent"
	"github.com/fmsrfs/fmsrfs/internal/buffer"
)

// A challenge is one seed, some rows, and the servers' sketches of them. Sketches
// come from agents, or are computed here from downloaded and verified blocks.
type challenge struct {
	*Cluster

	record   Record
	seed     integrity.Seed
	spans    []Range
	rows     []int
	sketcher *integrity.Sketcher
	report   *Report
	// withTags is for a challenge of all rows, whose tags must then have the record's digest.
	withTags bool

	// sketches has, unblinded and by chunk, those of the servers that answered.
	sketches coding.Matrix
	// claimed holds the servers whose sketches rest on their agent's word, and
	// proven those whose sketches rest on tags.
	claimed, proven ServerSet
}

// challenge gets the sketches of some rows, at least one, from the servers.
func (c *Cluster) challenge(ctx context.Context, r Record, servers ServerSet, seed integrity.Seed, spans []Range, report *Report) *challenge {
	ch := &challenge{Cluster: c, record: r, seed: seed, spans: spans, report: report, sketches: make(coding.Matrix, r.code.Chunks())}

	for _, span := range spans {
		for row := span.Start; row < span.End; row++ {
			ch.rows = append(ch.rows, row)
		}
	}

	ch.sketcher, ch.withTags = integrity.NewSketcher(seed, len(ch.rows)), len(ch.rows) == r.Rows() && len(spans) == 1
	ch.ask(ctx, servers)
	ch.confirm(ctx, servers&^ch.claimed)

	return ch
}

// ask collects the agents' claims. An agent's error proves nothing by itself:
// the thin path will find out what is wrong.
func (ch *challenge) ask(ctx context.Context, servers ServerSet) {
	r, agents := ch.record, ch.agents(ch.record)

	requests := newFlight[coding.Matrix](ctx, servers.Len())
	defer requests.cancel()

	for _, server := range (servers & agents.servers()).Indexes() {
		selection := r.selection(r.chunksOf(server), ch.spans)
		requests.start(server, func(ctx context.Context) (coding.Matrix, error) {
			if !ch.withTags {
				return agents[server].Sketch(ctx, selection, ch.seed)
			}

			sketches, digest, err := agents[server].SketchWithTags(ctx, selection, ch.seed)
			if err == nil && digest != r.shard(server).digest {
				err = cloudio.ErrCorrupt
			}
			return sketches, err
		})
	}

	for requests.pending != 0 && ctx.Err() == nil {
		limit := requests.patience()
		if limit != forever {
			limit = max(limit, ch.standing.wait)
		}

		if l, ok := requests.wait(limit); ok && l.err == nil {
			ch.unblind(l.server, l.result)
		} else if !ok && ctx.Err() == nil {
			ch.standing.rest(requests.pending)
			ch.report.Slow |= requests.pending

			return
		}
	}
}

// unblind takes the sketch of the pads out of a server's answer.
func (ch *challenge) unblind(server int, sketches coding.Matrix) {
	key := ch.shardKey(ch.record, server)

	pads := buffer.New(len(ch.rows) * integrity.BlockSize)
	defer pads.Release()

	blocks := coding.MatrixOf(pads.Bytes, len(ch.rows))

	for chunk, sketch := range sketches {
		clear(pads.Bytes)

		for i, row := range ch.rows {
			key.AddPad(blocks[i], chunk, row)
		}

		subtle.XORBytes(sketch, sketch, ch.sketcher.Sum(blocks))
	}

	copy(ch.of(server), sketches)
	ch.claimed = ch.claimed.With(server)
}

func (ch *challenge) of(server int) coding.Matrix {
	perServer := ch.record.code.PerServer()
	return ch.sketches[ch.record.position(server)*perServer:][:perServer]
}

// confirm downloads the rows from some servers. Each is then reported as damaged
// or is proven; one whose agent had claimed otherwise has lied.
func (ch *challenge) confirm(ctx context.Context, servers ServerSet) {
	var (
		sketches [MaxServers]coding.Matrix
		findings [MaxServers]Report
	)

	eachServer(servers, func(server int) { sketches[server] = ch.sketchHere(ctx, server, &findings[server]) })

	for _, server := range servers.Indexes() {
		ch.report.merge(findings[server])

		if sketches[server] == nil {
			continue
		}

		if ch.claimed.Has(server) && !ch.matches(server, sketches[server]) {
			ch.expose(ch.record, ServerSet(0).With(server), "sketch", ch.report)
		}

		copy(ch.of(server), sketches[server])
		ch.proven = ch.proven.With(server)
	}

	ch.claimed &^= servers
}

func (ch *challenge) matches(server int, sketches coding.Matrix) bool {
	return slices.EqualFunc(ch.of(server), sketches, bytes.Equal)
}

// sketchHere returns nil unless every block arrives with a valid tag.
func (ch *challenge) sketchHere(ctx context.Context, server int, report *Report) coding.Matrix {
	chunks := ch.record.chunksOf(server)
	pieces := ch.fetchSpans(ctx, ch.record, server, ch.spans)

	for _, p := range pieces {
		defer p.buffer.Release()

		report.Note(server, p.err)
		report.BadBlocks += p.badBlocks
	}

	if ch.withTags && report.failed() == 0 && agent.DigestTags(pieces[0].buffer.Bytes) != ch.record.shard(server).digest {
		report.Note(server, corruptShard(ch.record, server, "its tags are valid, but not those that were stored"))
	}

	if report.failed() != 0 {
		return nil
	}

	sketches := make(coding.Matrix, len(chunks))

	for i := range chunks {
		blocks := make([][]byte, 0, len(ch.rows))

		for _, p := range pieces {
			for row := p.rows.Start; row < p.rows.End; row++ {
				blocks = append(blocks, p.block(i, row))
			}
		}

		sketches[i] = ch.sketcher.Sum(blocks)
	}

	return sketches
}

// settle tests the sketches as a codeword, and confirms suspects through tags. It
// reports false if even proven sketches contradict each other.
func (ch *challenge) settle(ctx context.Context) bool {
	// The suspects of the first round usually explain everything.
	ch.confirm(ctx, ch.suspects()&ch.claimed)

	if ch.suspects() != 0 {
		ch.confirm(ctx, ch.claimed)
	}

	return ch.suspects() == 0
}

// suspects returns the servers that the row check does not clear. With no more
// than k sketches there is nothing to test a claim against.
func (ch *challenge) suspects() ServerSet {
	code, answered := ch.record.code, ch.claimed|ch.proven
	if answered.Len() <= code.Need {
		return ch.claimed
	}

	var (
		have     integrity.ChunkSet
		suspects ServerSet
	)

	have.Add(ch.record.chunksOf(answered.Indexes()...)...)
	wrong, _ := integrity.NewRowCoder(code).Check(ch.sketches, have)

	for _, chunk := range wrong.Indexes() {
		suspects = suspects.With(ch.record.serverOf(chunk))
	}

	return suspects
}
