package integrity

import (
	"slices"

	"github.com/fmsrfs/fmsrfs/coding"
)

// Correct runs AECC's errors-and-erasures decoder over rows that are laid out as for Encode. It
// guesses, and verifies nothing: beyond the code's reach it can make things worse.
func (a *AECC) Correct(rows [][]byte, erased func(row int) bool) {
	symbols, zeros := make([][]byte, a.Total), make([]byte, a.Unit)

	isErased := make([]bool, len(rows))
	for row := range rows {
		isErased[row] = erased(row)
	}

	for index := range a.Stripes() {
		units := a.stripe(index)

		var erasures []int
		for position, unit := range units {
			if unit != padding && isErased[int(unit)/a.unitsPerRow()] {
				erasures = append(erasures, position)
			}
		}

		for block := 0; block < len(rows[0]) && len(erasures) <= a.Total-a.Data; block += BlockSize {
			for position, unit := range units {
				if symbols[position] = zeros; unit != padding {
					start := int(unit) * a.Unit
					symbols[position] = rows[start/BlockSize][block+start%BlockSize:][:a.Unit]
				}
			}

			a.correctSymbols(symbols, units, erasures)
		}
	}
}

func (a *AECC) correctSymbols(symbols [][]byte, units []int32, erasures []int) {
	syndromes := a.code.Syndromes(symbols)
	column := make([]byte, len(syndromes))
	inPadding := func(c coding.Correction) bool { return units[c.Position] == padding }

	for offset := range a.Unit {
		for i, row := range syndromes {
			column[i] = row[offset]
		}
		if slices.Max(column) == 0 {
			continue
		}

		if corrections, ok := a.code.Correct(column, erasures); ok && !slices.ContainsFunc(corrections, inPadding) {
			for _, correction := range corrections {
				symbols[correction.Position][offset] ^= correction.Value
			}
		}
	}
}
