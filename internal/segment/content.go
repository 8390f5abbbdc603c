package segment

import (
	"bytes"
	"context"
	"crypto/subtle"
	"slices"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
)

// A Judge returns the parts of a segment's bytes that are wrong. Whoever has the audit key can
// alter rows under valid tags, so only the owner can tell.
type Judge func(ctx context.Context, id ID, data []byte) ([]Range, error)

func (c *Cluster) judge(ctx context.Context, r Record, data []byte) ([]Range, error) {
	if c.Judge == nil {
		return nil, nil
	}
	return c.Judge(ctx, r.ID, data)
}

// content is all the rows of a download, decoded, with zeros for those that are not.
type content struct {
	*download
	rows    [][]byte
	decoded []bool
	// padded is the data rows, of which the segment's bytes are the start.
	padded []byte
}

func (d *download) decode() content {
	r, size := d.record, d.record.Params.RowSize()
	all := make([]byte, r.Rows()*size)
	t := content{d, slices.Collect(slices.Chunk(all, size)), make([]bool, r.Rows()), all[:r.dataRows()*size]}

	onAllCores(Range{0, r.Rows()}, func(rows Range) {
		natives := make(coding.Matrix, r.code.Natives())
		for row := rows.Start; row < rows.End; row++ {
			t.decoded[row] = d.grid.Decode(splitRow(natives, t.rows[row]), row)
		}
	})

	return t
}

// vet returns a download's bytes, and completes its report. Rows that contradict AECC's parities go
// to its error decoder, with the judge to choose. A thorough vet asks the judge in any case.
func (c *Cluster) vet(ctx context.Context, d *download, thorough bool) (data []byte, err error) {
	t, r := d.decode(), d.record
	data = t.padded[:r.Size]

	sound := len(d.report.Lost) > 0 || c.contradicting(t, data) == 0
	if sound && !thorough {
		return data, nil
	}

	wrong, err := c.judge(ctx, r, data)
	if err != nil {
		return nil, err
	}

	if !sound {
		stored := data
		if data, wrong, err = c.correct(ctx, t, wrong); err != nil {
			return nil, err
		}

		// A repair makes the parities anew, so none is called for while they alone may know better.
		if len(wrong) == 0 || !bytes.Equal(data, stored) {
			for _, server := range (c.contradicting(t, data) &^ (d.report.Missing | d.report.Unreachable) & r.stored()).Indexes() {
				d.report.Note(server, corruptShard(r, server, "its tags are valid, but it was altered"))
			}
		}
	}

	d.report.Spoilt = slices.DeleteFunc(wrong, func(part Range) bool { return overlaps(d.report.Lost, part) })
	d.report.Judged = c.Judge != nil

	return data, nil
}

// contradicting returns the servers whose rows are not what some bytes are coded to.
func (c *Cluster) contradicting(t content, data []byte) (servers ServerSet) {
	r := t.record
	right := newTable(data, r.code.Natives())
	defer c.addParity(r, right).Release()

	difference, zeros := make([]byte, r.Params.RowSize()), make([]byte, integrity.BlockSize)

	for row, stored := range t.rows {
		if !t.decoded[row] || bytes.Equal(stored, right.row(row)) {
			continue
		}

		subtle.XORBytes(difference, stored, right.row(row))
		for chunk, block := range r.code.Matrix.Times(coding.MatrixOf(difference, r.code.Natives())) {
			if !bytes.Equal(block, zeros) {
				servers = servers.With(r.serverOf(chunk))
			}
		}

		if servers == r.Holders() {
			break
		}
	}

	return servers
}

// correct decodes with errors at unknown places, and then with the wrong parts as erasures. It keeps
// of each attempt only what the judge likes no less.
func (c *Cluster) correct(ctx context.Context, t content, wrong []Range) (data []byte, _ []Range, err error) {
	r, size := t.record, t.record.Params.RowSize()
	aecc := c.keyOf(r).AECC(r.ID, r.geometry())
	data = t.padded[:r.Size]

	for attempt := 0; attempt == 0 || (attempt == 1 && len(wrong) > 0); attempt++ {
		all := slices.Concat(t.rows...)
		copy(all, data)

		aecc.Correct(slices.Collect(slices.Chunk(all, size)), func(row int) bool {
			return !t.decoded[row] || (attempt == 1 && overlaps(wrong, Range{row * size, (row + 1) * size}))
		})

		guess := all[:r.Size]
		stillWrong, err := c.judge(ctx, r, guess)
		if err != nil {
			return nil, nil, err
		}

		for _, part := range stillWrong {
			copy(guess[part.Start:part.End], data[part.Start:])
		}
		data, wrong = guess, slices.DeleteFunc(wrong, func(part Range) bool { return !overlaps(stillWrong, part) })
	}

	return data, wrong, nil
}
