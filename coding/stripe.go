package coding

import "slices"

// MaxStripe is the most symbols in a stripe.
const MaxStripe = fieldSize - 1

// StripeCode is a systematic Reed-Solomon code that corrects errors at unknown
// positions as well as erasures, which the SIMD library alone does not.
//
// A stripe c is a codeword if the sum of c[j] * 2^(i*j) is zero for every i
// below the number of parities. These sums are its syndromes.
type StripeCode struct {
	total, data        int
	encoder, syndromes *Kernel
}

// NewStripeCode returns the code with 0 < data < total <= [MaxStripe] symbols.
func NewStripeCode(total, data int) *StripeCode {
	positions := make([]int, total)
	for j := range positions {
		positions[j] = j
	}

	parities := total - data
	generator := locatorInverse(positions[data:]).Times(vandermonde(parities, positions[:data]))

	return &StripeCode{total, data, NewKernel(generator), NewKernel(vandermonde(parities, positions))}
}

func vandermonde(rows int, positions []int) Matrix {
	m := NewMatrix(rows, len(positions))
	for i, row := range m {
		for j, position := range positions {
			row[j] = power(i * position)
		}
	}

	return m
}

// locatorInverse turns the first syndromes into the errors at distinct positions.
func locatorInverse(positions []int) Matrix {
	inverse, _ := vandermonde(len(positions), positions).Inverse()
	return inverse
}

// Encode computes the parities of many stripes: one for each byte offset.
func (s *StripeCode) Encode(parities, data [][]byte) {
	s.encoder.Apply(parities, data)
}

// Syndromes returns a row for each parity, with a column for each byte offset.
func (s *StripeCode) Syndromes(symbols [][]byte) Matrix {
	syndromes := NewMatrix(s.total-s.data, len(symbols[0]))
	s.syndromes.Apply(syndromes, symbols)

	return syndromes
}

// Fill recomputes the erased symbols, at most as many as there are parities,
// from the others.
func (s *StripeCode) Fill(symbols [][]byte, erased []int) {
	syndromes := s.Syndromes(symbols)

	for i, row := range locatorInverse(erased) {
		for j, factor := range row {
			AddScaled(symbols[erased[i]], syndromes[j], factor)
		}
	}
}

// Correction is a value to add to the symbol at a position.
type Correction struct {
	Position int
	Value    byte
}

// Correct finds what is wrong with one stripe, given its syndromes. It succeeds
// whenever twice the errors plus the erasures do not exceed the parities. Beyond
// that it mostly reports false, but may find another codeword.
func (s *StripeCode) Correct(syndromes []byte, erased []int) ([]Correction, bool) {
	if len(erased) > len(syndromes) {
		return nil, false
	}

	locator, degree := findLocator(syndromes, erased)
	if 2*degree-len(erased) > len(syndromes) {
		return nil, false
	}

	var corrections []Correction

	for position := range s.total {
		if evaluate(locator[:degree+1], inverses[power(position)]) == 0 {
			corrections = append(corrections, Correction{Position: position})
		}
	}

	if len(corrections) != degree {
		return nil, false
	}

	findValues(corrections, syndromes, locator[:degree+1])

	return corrections, true
}

// findLocator is the Berlekamp-Massey algorithm, started from the erasures. The
// polynomial, lowest power first, has a root at 2^-j for each wrong position j.
func findLocator(syndromes []byte, erased []int) (locator []byte, degree int) {
	locator = make([]byte, len(syndromes)+1)
	locator[0] = 1

	for count, position := range erased {
		for i := count + 1; i > 0; i-- {
			locator[i] ^= mul(locator[i-1], power(position))
		}
	}

	previous, saved := slices.Clone(locator), slices.Clone(locator)
	degree = len(erased)

	for step := len(erased); step < len(syndromes); step++ {
		copy(previous[1:], previous)
		previous[0] = 0

		discrepancy := convolve(locator, syndromes, step)
		copy(saved, locator)
		AddScaled(locator, previous, discrepancy)

		if discrepancy != 0 && 2*degree <= step+len(erased) {
			degree = step + 1 + len(erased) - degree
			previous, saved = saved, previous
			scale(previous, inverses[discrepancy])
		}
	}

	return locator, degree
}

// findValues is Forney's formula.
func findValues(corrections []Correction, syndromes, locator []byte) {
	evaluator := make([]byte, len(corrections))
	derivative := make([]byte, len(corrections))

	for i := range evaluator {
		evaluator[i] = convolve(locator, syndromes, i)
		if i%2 == 0 {
			derivative[i] = locator[i+1]
		}
	}

	for i := range corrections {
		x := power(corrections[i].Position)
		root := inverses[x]
		corrections[i].Value = mul(mul(x, evaluate(evaluator, root)), inverses[evaluate(derivative, root)])
	}
}

// convolve returns one coefficient of the product of two polynomials.
func convolve(a, b []byte, index int) byte {
	var sum byte
	for i := range min(index+1, len(a)) {
		sum ^= mul(a[i], b[index-i])
	}

	return sum
}

func evaluate(polynomial []byte, x byte) byte {
	var sum byte

	table := &products[x]
	for i := len(polynomial) - 1; i >= 0; i-- {
		sum = table[sum] ^ polynomial[i]
	}

	return sum
}
