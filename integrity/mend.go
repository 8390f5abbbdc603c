package integrity

import (
	"context"
	"iter"

	"github.com/fmsrfs/fmsrfs/coding"
)

// The guesses of the last resort need not settle. It ends after maxRounds, or
// after fruitlessRounds in a row that verify nothing.
const (
	maxRounds       = 16
	fruitlessRounds = 4
)

// Mend climbs the ladder until every data row is decodable or nothing helps:
// other servers' blocks, AECC with the bad blocks as erasures, and then Chen and
// Lee's last resort, byte by byte. The only error is that of ctx.
func (g *Grid) Mend(ctx context.Context) error {
	if g.whole() {
		return nil
	}

	g.zeroSlack()
	g.fillErasures()

	// Every other round has a vote on the rows. AECC goes first: scattered errors
	// are few in each stripe, whereas a vote can go wrong.
	for round, fruitless := 0, 0; round < maxRounds && fruitless < fruitlessRounds && !g.whole(); round++ {
		if err := ctx.Err(); err != nil {
			return err
		}

		before := g.verifiedUnits()

		if round%2 == 1 {
			g.voteOnRows(ctx)
		}

		g.correctStripes(ctx)

		for server := range g.shards {
			g.confirm(server)
		}

		g.fillErasures()

		if fruitless++; g.verifiedUnits() > before {
			fruitless = 0
		}
	}

	return ctx.Err()
}

func (g *Grid) verifiedUnits() int {
	count := 0

	for _, units := range g.units {
		for _, level := range units {
			if level == verified {
				count++
			}
		}
	}

	return count
}

func (g *Grid) whole() bool {
	for row := range g.aecc.DataRows {
		if !g.Decodable(row) {
			return false
		}
	}

	return true
}

// zeroSlack restores the end of the last parity row, which is in no stripe.
func (g *Grid) zeroSlack() {
	a := g.aecc

	for chunk, units := range g.units {
		for unit := a.dataUnits() + (a.Total-a.Data)*a.Stripes(); unit < len(units); unit++ {
			clear(g.unit(chunk, unit))
			units[unit] = verified
		}
	}
}

// fillErasures derives verified units from verified units, across rows and along
// stripes in turn, while that gains any.
func (g *Grid) fillErasures() {
	g.fillRows()

	for !g.whole() && g.fillStripes() {
		g.fillRows()
	}
}

func (g *Grid) fillRows() {
	for run := range g.unverifiedRuns() {
		if g.coder.complete(run.blocks, run.verified) {
			g.raise(run, verified)
		}
	}
}

// fillStripes reports whether it verified any unit.
func (g *Grid) fillStripes() bool {
	gained := false

	for s := range g.unverifiedStripes() {
		if len(s.unverified) > g.aecc.Total-g.aecc.Data {
			continue
		}

		g.aecc.code.Fill(s.symbols, s.unverified)
		gained = true

		for _, position := range s.unverified {
			s.trust[s.units[position]] = verified
		}
	}

	return gained
}

// A run is neighbouring units of a row in which each chunk has one trust.
type run struct {
	row int
	// first and end count units from the start of the chunk.
	first, end        int
	blocks            coding.Matrix
	verified, present ChunkSet
}

func (g *Grid) unverifiedRuns() iter.Seq[run] {
	return func(yield func(run) bool) {
		for first := 0; first < len(g.units[0]); {
			r := g.runFrom(first)
			first = r.end

			if r.verified.Len() < len(g.units) && !yield(r) {
				return
			}
		}
	}
}

func (g *Grid) runFrom(first int) run {
	perRow := g.aecc.unitsPerRow()
	r := run{row: first / perRow, first: first, end: (first/perRow + 1) * perRow}

	for chunk, units := range g.units {
		for unit := first + 1; unit < r.end; unit++ {
			if units[unit] != units[first] {
				r.end = unit
			}
		}

		if units[first] >= suspect {
			r.present.Add(chunk)
		}

		if units[first] == verified {
			r.verified.Add(chunk)
		}
	}

	start := first % perRow * g.aecc.Unit
	r.blocks = g.span(r.row, start, start+(r.end-first)*g.aecc.Unit)

	return r
}

// raise gives every unit of a run at least that trust.
func (g *Grid) raise(r run, level trust) {
	for _, units := range g.units {
		fill(units[r.first:r.end], max(level, units[r.first]))
	}
}

// A stripe is one AECC codeword of one chunk, for each byte offset in a unit.
type stripe struct {
	units   []int32
	symbols [][]byte
	// unverified lists positions in the stripe, and trust is the chunk's.
	unverified []int
	trust      []trust
}

func (g *Grid) unverifiedStripes() iter.Seq[stripe] {
	return func(yield func(stripe) bool) {
		s := stripe{symbols: make([][]byte, g.aecc.Total)}
		zeros := make([]byte, g.aecc.Unit)

		for index := range len(g.units) * g.aecc.Stripes() {
			chunk := index / g.aecc.Stripes()
			s.units, s.trust, s.unverified = g.aecc.stripe(index%g.aecc.Stripes()), g.units[chunk], s.unverified[:0]

			for position, unit := range s.units {
				if unit == padding {
					s.symbols[position] = zeros
					continue
				}

				s.symbols[position] = g.unit(chunk, int(unit))
				if s.trust[unit] != verified {
					s.unverified = append(s.unverified, position)
				}
			}

			if len(s.unverified) > 0 && !yield(s) {
				return
			}
		}
	}
}
