package integrity

import (
	"crypto/rand"
	"encoding/binary"
	"slices"
	"sync"

	"github.com/fmsrfs/fmsrfs/coding"
)

const (
	// SketchSize is the size of a sketch. Each byte is an independent random form
	// of degree three, which misses a given difference with chance at most 3/256.
	// All twenty miss it with less than 2^-128.
	SketchSize = 20

	// A block is folded as pieces of pieceSize bytes.
	pieceSize = 256
	pieces    = BlockSize / pieceSize
)

// Seed decides the coefficients of a sketch. It must be new to whoever answers.
type Seed [16]byte

// NewSeed draws a random seed.
func NewSeed() Seed {
	var seed Seed
	rand.Read(seed[:])

	return seed
}

func (s Seed) stream(label string, size int) []byte {
	var key [32]byte
	copy(key[:], s[:])

	return keystream(derive(key, label, nil), size)
}

// Rows picks count distinct rows of total, or all if there are fewer, and
// returns them in order. It is Floyd's algorithm.
func (s Seed) Rows(count, total int) []int {
	count = min(count, total)
	stream := s.stream("sketch-rows", count*drawSize)
	rows := make([]int, 0, count)

	for i := range count {
		last := total - count + i

		row := draw(stream, i, last+1)
		if slices.Contains(rows, row) {
			row = last
		}

		rows = append(rows, row)
	}

	slices.Sort(rows)

	return rows
}

// drawSize bytes of keystream make one number, with a bias below 2^-40.
const drawSize = 8

func draw(stream []byte, index, limit int) int {
	return int(binary.BigEndian.Uint64(stream[index*drawSize:]) % uint64(limit))
}

// Sketcher makes short linear digests of blocks. Being linear, they commute with
// the code: the sketches of a row's chunks are a codeword, and the sketch of a
// blinded chunk is that of the chunk plus that of its pad. It needs no key, and
// is safe for concurrent use.
type Sketcher struct {
	byPiece, byOffset coding.Matrix
	byBlock           *coding.Kernel
}

// sketchLanes has room for a combination of blocks for each byte of a sketch.
// The spare bytes keep the lanes out of each other's cache sets.
type sketchLanes [SketchSize][BlockSize + 64]byte

var spareLanes = sync.Pool{New: func() any { return new(sketchLanes) }}

// NewSketcher prepares to sketch lists of that many blocks, at least one.
func NewSketcher(seed Seed, blocks int) *Sketcher {
	const (
		pieceCells  = SketchSize * pieces
		offsetCells = SketchSize * pieceSize
	)

	stream := seed.stream("sketch", pieceCells+offsetCells+SketchSize*blocks)

	return &Sketcher{
		byPiece:  coding.MatrixOf(stream[:pieceCells], SketchSize),
		byOffset: coding.MatrixOf(stream[pieceCells:][:offsetCells], SketchSize),
		byBlock:  coding.NewKernel(coding.MatrixOf(stream[pieceCells+offsetCells:], SketchSize)),
	}
}

// Sum returns the sketch of one chunk's blocks.
func (s *Sketcher) Sum(blocks [][]byte) []byte {
	room := spareLanes.Get().(*sketchLanes)
	defer spareLanes.Put(room)

	var lanes [SketchSize][]byte
	for i := range lanes {
		lanes[i] = room[i][:BlockSize]
	}

	s.byBlock.Apply(lanes[:], blocks)

	sketch := make([]byte, SketchSize)
	folded := make([]byte, pieceSize)

	for i, lane := range lanes {
		clear(folded)

		for piece, factor := range s.byPiece[i] {
			coding.AddScaled(folded, lane[piece*pieceSize:][:pieceSize], factor)
		}

		sketch[i] = coding.Dot(folded, s.byOffset[i])
	}

	return sketch
}
