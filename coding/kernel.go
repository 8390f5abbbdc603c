package coding

import (
	"crypto/subtle"
	"sync"

	"github.com/klauspost/reedsolomon"
)

const (
	// tileSide is the largest shape that the library runs on its GFNI kernels
	// without starting goroutines. Tiling also keeps clear of its 256 shards.
	tileSide = 10
	// tileBytes of each input and output fit in the first-level cache together.
	tileBytes = 4096
	// tileStride keeps the scratch rows out of each other's cache sets.
	tileStride = tileBytes + 64
)

// Kernel multiplies blocks of bytes by one matrix, with SIMD instructions where
// the processor has them. It is safe for concurrent use.
type Kernel struct {
	tiles []tile
}

type tile struct {
	encoder              reedsolomon.Encoder
	firstInput, inputs   int
	firstOutput, outputs int
}

type kernelScratch struct {
	shards  [2 * tileSide][]byte
	partial [tileSide][tileStride]byte
}

var kernelScratches = sync.Pool{New: func() any { return new(kernelScratch) }}

// NewKernel prepares a matrix with a row for each output and a column for each input.
func NewKernel(m Matrix) *Kernel {
	kernel := new(Kernel)

	for output := 0; output < len(m); output += tileSide {
		rows := m[output:min(output+tileSide, len(m))]
		for input := 0; input < len(m[0]); input += tileSide {
			kernel.tiles = append(kernel.tiles, newTile(rows, input, output))
		}
	}

	return kernel
}

func newTile(rows Matrix, firstInput, firstOutput int) tile {
	inputs := min(tileSide, len(rows[0])-firstInput)

	part := make(Matrix, len(rows))
	for i, row := range rows {
		part[i] = row[firstInput : firstInput+inputs]
	}

	encoder, err := reedsolomon.New(inputs, len(rows), reedsolomon.WithCustomMatrix(part),
		reedsolomon.WithMaxGoroutines(1), reedsolomon.WithInversionCache(false))
	if err != nil {
		panic(err) // every tile's shape is valid
	}

	return tile{encoder, firstInput, inputs, firstOutput, len(rows)}
}

// Apply overwrites the outputs with the matrix times the inputs. All have one
// length, and no output overlaps an input.
func (k *Kernel) Apply(outputs, inputs [][]byte) {
	if len(k.tiles) == 0 {
		return
	}

	scratch := kernelScratches.Get().(*kernelScratch)
	defer kernelScratches.Put(scratch)

	size := len(inputs[0])
	for start := 0; start < size; start += tileBytes {
		for i := range k.tiles {
			k.tiles[i].apply(outputs, inputs, start, min(start+tileBytes, size), scratch)
		}
	}

	clear(scratch.shards[:])
}

// apply writes the outputs if the tile is the first of its rows, and otherwise
// adds to them.
func (t *tile) apply(outputs, inputs [][]byte, start, end int, scratch *kernelScratch) {
	shards := scratch.shards[:t.inputs+t.outputs]
	results := shards[t.inputs:]
	outputs = outputs[t.firstOutput:]

	for i := range t.inputs {
		shards[i] = inputs[t.firstInput+i][start:end]
	}

	for i := range results {
		if t.firstInput == 0 {
			results[i] = outputs[i][start:end]
		} else {
			results[i] = scratch.partial[i][:end-start]
		}
	}

	if err := t.encoder.Encode(shards); err != nil {
		panic(err) // the shards were cut to one length above
	}

	if t.firstInput > 0 {
		for i, result := range results {
			subtle.XORBytes(outputs[i][start:end], outputs[i][start:end], result)
		}
	}
}
