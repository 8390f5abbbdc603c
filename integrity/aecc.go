package integrity

import (
	"sync"

	"github.com/fmsrfs/fmsrfs/coding"
)

// tileSize is how many bytes of each fragment are gathered and coded at once.
const tileSize = BlockSize

// Geometry is the shape of AECC on chunks of one length.
//
// A chunk is a sequence of units. Its data is cut into Data fragments of equal
// length, the last ones padded with zeros that are not stored. A stripe takes
// one unit from each, chosen by that fragment's secret permutation, and adds one
// to each parity fragment. Parities start on a new row.
type Geometry struct {
	// Total (n') and Data (k') count fragments.
	Total, Data int
	// Unit is the permutation block: a power of two, at most BlockSize.
	Unit int
	// DataRows is the length of a chunk without parities, in blocks.
	DataRows int
}

// unitsPerRow returns the units in a block.
func (g Geometry) unitsPerRow() int {
	return BlockSize / g.Unit
}

// Stripes returns the number of stripes, which is the units in a fragment.
func (g Geometry) Stripes() int {
	return (g.dataUnits() + g.Data - 1) / g.Data
}

// ParityRows returns the number of blocks that AECC appends to a chunk.
func (g Geometry) ParityRows() int {
	return ((g.Total-g.Data)*g.Stripes()*g.Unit + BlockSize - 1) / BlockSize
}

func (g Geometry) dataUnits() int {
	return g.DataRows * g.unitsPerRow()
}

// AECC is the adversarial error-correcting code of one segment. All its chunks
// share the permutations, so AECC commutes with the code across servers and
// parity rows are codewords too. It is safe for concurrent use.
type AECC struct {
	Geometry

	code *coding.StripeCode
	// units has Total entries for each stripe: unit numbers, or padding.
	units []int32
}

// padding stands for a unit of zeros beyond the end of the data.
const padding = -1

// AECC derives a segment's permutations.
func (k AuditKey) AECC(segment [16]byte, g Geometry) *AECC {
	stripes := g.Stripes()
	stream := keystream(derive(k, "aecc", segment[:]), g.Total*stripes*drawSize)
	a := &AECC{Geometry: g, code: coding.NewStripeCode(g.Total, g.Data), units: make([]int32, g.Total*stripes)}
	order := make([]int, stripes)

	for fragment := range g.Total {
		// The Fisher-Yates shuffle, inside out.
		for i := range order {
			j := draw(stream, fragment*stripes+i, i+1)
			order[i] = order[j]
			order[j] = i
		}

		for stripe, position := range order {
			a.units[stripe*g.Total+fragment] = int32(g.unitAt(fragment, position))
		}
	}

	return a
}

func (g Geometry) unitAt(fragment, position int) int {
	if fragment >= g.Data {
		return g.dataUnits() + (fragment-g.Data)*g.Stripes() + position
	}

	if unit := fragment*g.Stripes() + position; unit < g.dataUnits() {
		return unit
	}

	return padding
}

func (a *AECC) stripe(index int) []int32 {
	return a.units[index*a.Total:][:a.Total]
}

var spareTiles sync.Pool

// Encode computes the parities of the stripes from first up to end, for several
// chunks. Each of rows has a block of every chunk, side by side; the parity rows
// come last and start as zeros. Disjoint ranges of stripes may run in parallel.
func (a *AECC) Encode(rows [][]byte, first, end int) {
	const stride = tileSize + 64 // keeps the fragments out of each other's cache sets

	room, _ := spareTiles.Get().(*[]byte)
	if room == nil || len(*room) < a.Total*stride {
		room = new(make([]byte, a.Total*stride))
	}
	defer spareTiles.Put(room)

	// A column is one stripe of one chunk.
	chunks := len(rows[0]) / BlockSize
	tile := make([][]byte, a.Total)

	for column := first * chunks; column < end*chunks; column += tileSize / a.Unit {
		columns := min(tileSize/a.Unit, end*chunks-column)
		for fragment := range tile {
			tile[fragment] = (*room)[fragment*stride:][:columns*a.Unit]
		}

		a.encodeTile(tile, rows, column)
	}
}

func (a *AECC) encodeTile(tile, rows [][]byte, firstColumn int) {
	chunks := len(rows[0]) / BlockSize

	// visit pairs each unit of some fragments with its place in the tile.
	visit := func(from, to int, move func(gathered, stored []byte)) {
		for offset, column := 0, firstColumn; offset < len(tile[0]); offset, column = offset+a.Unit, column+1 {
			units, block := a.stripe(column/chunks), column%chunks*BlockSize

			for fragment := from; fragment < to; fragment++ {
				gathered := tile[fragment][offset:][:a.Unit]
				if start := int(units[fragment]) * a.Unit; start < 0 {
					clear(gathered)
				} else {
					move(gathered, rows[start/BlockSize][block+start%BlockSize:][:a.Unit])
				}
			}
		}
	}

	visit(0, a.Data, func(gathered, stored []byte) { copy(gathered, stored) })
	a.code.Encode(tile[a.Data:], tile[:a.Data])
	visit(a.Data, a.Total, func(gathered, stored []byte) { copy(stored, gathered) })
}
