package integrity

import (
	"context"
	"slices"

	"github.com/fmsrfs/fmsrfs/coding"
)

// The steps in this file guess. They change only unverified bytes, and verify
// nothing: that is left to the tags and digests.

// correctStripes runs AECC's errors-and-erasures decoder on every byte offset of
// every unverified stripe.
func (g *Grid) correctStripes(ctx context.Context) {
	for s := range g.unverifiedStripes() {
		if ctx.Err() != nil {
			break
		}

		g.correctStripe(s)
	}
}

func (g *Grid) correctStripe(s stripe) {
	syndromes := g.aecc.code.Syndromes(s.symbols)
	column := make([]byte, len(syndromes))

	var erased []int

	for offset := range g.aecc.Unit {
		for i, row := range syndromes {
			column[i] = row[offset]
		}

		if slices.Max(column) == 0 {
			continue
		}

		erased = g.appendErased(erased[:0], s, offset)

		corrections, ok := g.aecc.code.Correct(column, erased)
		if !ok || slices.ContainsFunc(corrections, s.contradicts) {
			continue
		}

		for _, correction := range corrections {
			s.symbols[correction.Position][offset] ^= correction.Value
		}
	}
}

// appendErased lists the positions that are known to be unreliable at an offset.
func (g *Grid) appendErased(erased []int, s stripe, offset int) []int {
	for _, position := range s.unverified {
		unit := int(s.units[position])
		at := unit*g.aecc.Unit + offset

		if doubtful := g.doubtful[at/BlockSize]; s.trust[unit] == absent || doubtful != nil && doubtful[at%BlockSize] {
			erased = append(erased, position)
		}
	}

	return erased
}

// contradicts says whether a correction would change a verified byte.
func (s stripe) contradicts(c coding.Correction) bool {
	return !slices.Contains(s.unverified, c.Position)
}

// voteOnRows is the paper's error localisation, for each byte offset of each
// unverified row. Where no k servers find support in another chunk, it marks the
// offset as doubtful, for AECC.
func (g *Grid) voteOnRows(ctx context.Context) {
	for r := range g.unverifiedRuns() {
		if ctx.Err() != nil {
			break
		}

		if r.present.Len() > g.code.Natives() {
			g.vote(r)
		}
	}
}

// maxPredictions bounds the blocks that one vote predicts and compares. It cuts
// the search short only from n-k = 5 on.
const maxPredictions = 2048

// A ballot has, for each byte offset of a run, the best codeword so far.
type ballot struct {
	run

	best coding.Matrix
	// support counts the chunks that agree with it beyond its basis.
	support []int
	// open lists the offsets at which a better one may yet be found.
	open []int
}

func (g *Grid) vote(r run) {
	size := len(r.blocks[0])
	b := ballot{run: r, best: coding.NewMatrix(len(r.blocks), size), support: make([]int, size)}

	for offset := range size {
		b.open = append(b.open, offset)
	}

	// A codeword with more than half of the redundancy behind it is not rivalled.
	enough := (r.present.Len()-g.code.Natives())/2 + 1
	tried := 0

	for subset := range g.coder.Subsets(r.present) {
		if s := g.coder.solver(subset); s != nil {
			b.consider(s)
			tried++
		}

		b.open = slices.DeleteFunc(b.open, func(offset int) bool { return b.support[offset] >= enough })
		if len(b.open) == 0 || tried*(g.code.Chunks()-g.code.Natives()) >= maxPredictions {
			break
		}
	}

	if tried > 0 {
		g.adopt(b)
	}
}

// consider decodes from one basis, and keeps the result wherever it is the best.
func (b *ballot) consider(s *solver) {
	predicted := s.predict(b.blocks)

	for _, offset := range b.open {
		support := b.count(s, predicted, offset)
		if support <= b.support[offset] {
			continue
		}

		b.support[offset] = support

		for _, chunk := range s.basis {
			b.best[chunk][offset] = b.blocks[chunk][offset]
		}

		for i, chunk := range s.others {
			b.best[chunk][offset] = predicted[i][offset]
		}
	}
}

// count returns the support for a prediction. A verified chunk has a veto.
func (b *ballot) count(s *solver, predicted coding.Matrix, offset int) int {
	support := 0

	for i, chunk := range s.others {
		agrees := predicted[i][offset] == b.blocks[chunk][offset]

		if agrees && b.present.Has(chunk) {
			support++
		} else if b.verified.Has(chunk) {
			return 0
		}
	}

	return support
}

func (g *Grid) adopt(b ballot) {
	if g.doubtful[b.row] == nil {
		g.doubtful[b.row] = make([]bool, BlockSize)
	}

	doubtful := g.doubtful[b.row][b.first*g.aecc.Unit%BlockSize:]

	for offset, support := range b.support {
		if doubtful[offset] = support == 0; doubtful[offset] {
			continue
		}

		for chunk, block := range b.blocks {
			block[offset] = b.best[chunk][offset]
		}
	}

	g.raise(b.run, suspect)
}
