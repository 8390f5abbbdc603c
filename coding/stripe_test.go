package coding

import (
	"bytes"
	"encoding/hex"
	"testing"
)

func TestParitiesArePinned(t *testing.T) {
	symbols := NewMatrix(110, 1)
	for i := range 100 {
		symbols[i][0] = byte(i + 1)
	}

	NewStripeCode(110, 100).Encode(symbols[100:], symbols[:100])

	if got := hex.EncodeToString(symbols[100:].Bytes()); got != "0b38070169ef8f970bc4" {
		t.Errorf("parities are %s", got)
	}
}

func TestEveryMixOfErrorsAndErasuresWithinReachIsCorrected(t *testing.T) {
	random := seeded(t)

	for _, size := range [][2]int{{110, 100}, {255, 224}, {2, 1}, {9, 6}} {
		total, parities := size[0], size[0]-size[1]
		code := NewStripeCode(total, size[1])

		for range 500 {
			symbols := RandomMatrix(total, 1, random)
			code.Encode(symbols[size[1]:], symbols[:size[1]])
			want := symbols.Bytes()

			erasures := random.IntN(parities + 1)
			positions := random.Perm(total)[:erasures+random.IntN((parities-erasures)/2+1)]

			for _, position := range positions {
				symbols[position][0] = byte(random.Uint32())
			}

			corrections, ok := code.Correct(code.Syndromes(symbols).Bytes(), positions[:erasures])
			for _, c := range corrections {
				symbols[c.Position][0] ^= c.Value
			}

			if !ok || !bytes.Equal(symbols.Bytes(), want) {
				t.Fatalf("%v: %d erasures and %d errors were not corrected", size, erasures, len(positions)-erasures)
			}
		}
	}
}

func TestNoiseIsRarelyMistakenForACodeword(t *testing.T) {
	random, code, accepted := seeded(t), NewStripeCode(110, 100), 0

	for range 2000 {
		if _, ok := code.Correct(RandomMatrix(1, 10, random)[0], nil); ok {
			accepted++
		}
	}

	if accepted > 10 { // about one in 9,000 lies within five errors of a codeword
		t.Errorf("%d of 2000 were accepted", accepted)
	}
}

func TestFillRestoresErasedSymbols(t *testing.T) {
	random, code := seeded(t), NewStripeCode(110, 100)

	for count := 1; count <= 10; count++ {
		symbols := RandomMatrix(110, 256, random)
		code.Encode(symbols[100:], symbols[:100])
		want := symbols.Bytes()

		erased := random.Perm(110)[:count]
		for _, position := range erased {
			symbols[position] = RandomMatrix(1, 256, random)[0]
		}

		if code.Fill(symbols, erased); !bytes.Equal(symbols.Bytes(), want) {
			t.Errorf("%d erasures were not filled", count)
		}
	}
}
