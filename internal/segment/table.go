package segment

import "github.com/fmsrfs/fmsrfs/integrity"

// A table is some chunks laid out row by row, as a segment's bytes are: the
// first block of each chunk, then the second of each, and so on.
type table struct {
	width int
	// whole is the caller's data without a partial last row, which tail holds
	// padded with zeros.
	whole, tail []byte
	// parity has the rows that AECC appends.
	parity []byte
}

func newTable(data []byte, width int) *table {
	t := &table{width: width}
	t.whole = data[:len(data)-len(data)%t.rowSize()]

	if len(t.whole) < len(data) || len(data) == 0 {
		t.tail = make([]byte, t.rowSize())
		copy(t.tail, data[len(t.whole):])
	}

	return t
}

func (t *table) rowSize() int {
	return t.width * integrity.BlockSize
}

func (t *table) row(row int) []byte {
	size := t.rowSize()

	switch offset := row * size; {
	case offset < len(t.whole):
		return t.whole[offset:][:size]
	case offset < len(t.whole)+len(t.tail):
		return t.tail
	default:
		return t.parity[offset-len(t.whole)-len(t.tail):][:size]
	}
}

func blockOf(row []byte, chunk int) []byte {
	return row[chunk*integrity.BlockSize:][:integrity.BlockSize]
}

// splitRow points blocks at those of a row.
func splitRow(blocks [][]byte, row []byte) [][]byte {
	for chunk := range blocks {
		blocks[chunk] = blockOf(row, chunk)
	}

	return blocks
}
