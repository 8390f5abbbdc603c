package segment

import (
	"context"
	"fmt"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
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

	if err := ctx.Err(); err != nil {
		return Report{}, err // abandoned requests say nothing about servers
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

	g := gathering{Cluster: c, record: r, fetched: f, report: report, spares: c.ranking.order(servers)}
	if !g.run(ctx, rowsOf(offset, len(buf), r.Params.RowSize())) {
		return false
	}

	f.decode(buf, offset, integrity.ChunkSet{})

	return true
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
