package segment

import (
	"context"
	"fmt"
	"time"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
)

const (
	// While no server has answered there is no peer to compare with. A read then
	// waits for a multiple of the expected time. With k > 1 it takes several hung
	// servers to get there, so it also allows for a very slow link.
	expectedFactor = 3
	silentWait     = 5 * time.Second
	slowLinkRate   = 128 << 10 // bytes a second
)

// Read fills buf with the segment's bytes from offset on. It fetches only the
// rows that hold them, from k servers, and asks others where those are slow or
// damaged. If that is not enough it salvages the whole segment.
func (c *Cluster) Read(ctx context.Context, r Record, offset int, buf []byte) (Report, error) {
	var report Report

	if err := c.admitRead(r, offset, buf); err != nil || len(buf) == 0 {
		return report, err
	}

	if !c.readRows(ctx, r, r.stored(), offset, buf, &report) {
		if err := c.readSalvaged(ctx, r, offset, buf, &report); err != nil {
			return report, err
		}
	}

	if len(buf) == r.Size {
		report.Tokens = NewTokens(r.Params, buf)
	}

	return report, nil
}

// ReadVerified is for bytes whose tags are valid but which the caller found wrong.
// It decodes from each k servers in turn, and then salvages, until accept agrees.
func (c *Cluster) ReadVerified(ctx context.Context, r Record, offset int, buf []byte, accept func([]byte) bool) (Report, error) {
	var report Report

	if err := c.admitRead(r, offset, buf); err != nil || len(buf) == 0 {
		return report, err
	}

	if c.readSubsets(ctx, r, offset, buf, accept, &report) {
		return report, nil
	}

	if err := c.readSalvaged(ctx, r, offset, buf, &report); err != nil || accept(buf) {
		return report, err
	}

	return report, report.failure(r)
}

func (c *Cluster) admitRead(r Record, offset int, buf []byte) error {
	if offset < 0 || offset > r.Size-len(buf) {
		return fmt.Errorf("segment %s has %d bytes: cannot read %d at %d", r.ID, r.Size, len(buf), offset)
	}

	return c.admit(r)
}

// readRows is the first rung: the rows themselves, from as many of the servers
// as it takes. It reports whether it filled buf.
func (c *Cluster) readRows(ctx context.Context, r Record, servers ServerSet, offset int, buf []byte, report *Report) bool {
	f := newFetched(r)
	defer f.release()

	if !c.gather(ctx, r, servers, rowsOf(offset, len(buf), r.Params.RowSize()), f, report) {
		return false
	}

	f.decode(buf, offset, integrity.ChunkSet{})

	return true
}

// gather fetches until the rows are decodable, and reports whether they are.
func (c *Cluster) gather(ctx context.Context, r Record, servers ServerSet, rows Range, f *fetched, report *Report) bool {
	requests := newFlight[*piece](ctx, servers.Len())
	defer requests.cancel()

	spares := c.ranking.order(servers)

	var stalled ServerSet

	defer func() { c.ranking.giveUp(stalled&requests.pending, report) }()

	for span, lacking := rows, r.Params.Need; lacking > 0; span, lacking = f.lacking(span) {
		for ; len(spares) > 0 && (requests.pending&^stalled).Len() < lacking; spares = spares[1:] {
			c.startFetch(requests, r, spares[0], r.code.ChunksOf(spares[0]), span)
		}

		limit := c.patience(requests, r, span)

		if requests.pending&^stalled == 0 {
			// With k shards at hand, however damaged, a salvage may need no more.
			if requests.pending == 0 || (servers&^(requests.pending|report.Missing|report.Unreachable)).Len() >= r.Params.Need {
				return false
			}

			limit = forever
		}

		if l, ok := requests.wait(limit); ok {
			c.ranking.observe(l.server, len(l.result.buffer.bytes), l.took, l.err)
			f.add(l.result, report)
		} else if ctx.Err() == nil {
			stalled = requests.pending
		} else {
			return false
		}
	}

	return true
}

func (c *Cluster) startFetch(requests *flight[*piece], r Record, server int, chunks []int, rows Range) {
	requests.start(server, func(ctx context.Context) (*piece, error) {
		p := c.fetch(ctx, r, server, chunks, rows)
		return p, p.err
	})
}

// patience returns how long to wait for the next of a read's requests.
func (c *Cluster) patience(requests *flight[*piece], r Record, rows Range) time.Duration {
	if limit := requests.patience(); limit != forever {
		return limit
	}

	size := rows.length() * r.code.PerServer() * integrity.SealedSize
	limit := grace + expectedFactor*c.ranking.expected(size)

	if r.Params.Need > 1 {
		limit += silentWait + time.Duration(size/slowLinkRate)*time.Second
	}

	return limit
}

// readSubsets reports whether some k servers gave bytes that are accepted.
func (c *Cluster) readSubsets(ctx context.Context, r Record, offset int, buf []byte, accept func([]byte) bool, report *Report) bool {
	rows := rowsOf(offset, len(buf), r.Params.RowSize())

	f := c.fetchAll(ctx, r, r.stored()&^c.ranking.hung(), rows, report)
	defer f.release()

	var intact integrity.ChunkSet

	for _, p := range f.pieces {
		if p.err == nil {
			intact.Add(p.chunks...)
		}
	}

	for subset := range f.coder.Subsets(intact) {
		if f.decode(buf, offset, subset); accept(buf) {
			f.blame(r, rows, subset, report)
			return true
		}
	}

	return false
}

// blame reports the servers that contradict chunks known to be right.
func (f *fetched) blame(r Record, rows Range, right integrity.ChunkSet, report *Report) {
	blocks := make(coding.Matrix, f.code.Chunks())

	for row := rows.Start; row < rows.End; row++ {
		have := f.row(blocks, row)
		report.noteMiscoded(r, f.coder.Dissent(blocks, right, have))
	}
}
