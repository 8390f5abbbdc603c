// Package coding holds the linear algebra of an archive, all over GF(2^8): the
// functional minimum-storage regenerating code (FMSR) of Hu, Chen, Lee and Tang,
// systematic Reed-Solomon, plans for repair, and a code that corrects errors at
// unknown positions. It does no I/O and holds no keys.
//
// A segment is cut into native chunks. A [Code] turns them into code chunks,
// the same number for each server; those of any k servers decode.
package coding

import (
	"fmt"
	"math/rand/v2"
	"slices"
)

// MaxServers is the largest n.
const MaxServers = 16

// Kind names a code. The values are part of the stored format.
type Kind uint8

const (
	// FMSR rebuilds one server from a single chunk of each of the others.
	FMSR Kind = 1
	// RS is systematic Reed-Solomon, with one chunk a server.
	RS Kind = 2
)

// ParseKind is the inverse of [Kind.String].
func ParseKind(name string) (Kind, error) {
	for _, kind := range []Kind{FMSR, RS} {
		if name == kind.String() {
			return kind, nil
		}
	}

	return 0, fmt.Errorf("unknown code %q: use fmsr or rs", name)
}

func (k Kind) String() string {
	switch k {
	case FMSR:
		return "fmsr"
	case RS:
		return "rs"
	default:
		return fmt.Sprintf("code %d", uint8(k))
	}
}

// Shape is a code's kind and size: any Need (k) of its Servers (n) decode.
type Shape struct {
	Kind          Kind
	Servers, Need int
}

// Validate says what is wrong with an impossible shape.
func (s Shape) Validate() error {
	switch {
	case s.Kind != FMSR && s.Kind != RS:
		return fmt.Errorf("unknown %v: use fmsr or rs", s.Kind)
	case s.Servers < 2 || s.Servers > MaxServers:
		return fmt.Errorf("an archive takes 2 to %d servers, not %d", MaxServers, s.Servers)
	case s.Need < 1 || s.Need >= s.Servers:
		return fmt.Errorf("with %d servers, the number needed must be from 1 to %d, not %d", s.Servers, s.Servers-1, s.Need)
	}

	return nil
}

// PerServer returns the number of code chunks in a shard. Server s holds the
// chunks from s*PerServer on.
func (s Shape) PerServer() int {
	if s.Kind == RS {
		return 1
	}

	return s.Servers - s.Need
}

// Natives returns the number of native chunks.
func (s Shape) Natives() int {
	return s.Need * s.PerServer()
}

// Chunks returns the number of code chunks.
func (s Shape) Chunks() int {
	return s.Servers * s.PerServer()
}

// ChunksOf lists the code chunks of some servers.
func (s Shape) ChunksOf(servers ...int) []int {
	var chunks []int

	for _, server := range servers {
		for i := range s.PerServer() {
			chunks = append(chunks, server*s.PerServer()+i)
		}
	}

	return chunks
}

// Code is one segment's coefficients. Its methods never change it.
type Code struct {
	Shape

	// Matrix has a row for each code chunk and a column for each native chunk.
	Matrix Matrix
	// LastRepaired is the server that FMSR last gave new coefficients, and
	// LastHelpers is which of its chunks each server lent. They only guide the
	// search for the next plan.
	LastRepaired int
	LastHelpers  [MaxServers]uint8
}

// NewCode draws a code of a valid shape. It is MDS by construction, since every
// square part of a Cauchy matrix is invertible.
func NewCode(shape Shape, random *rand.Rand) Code {
	if shape.Kind == RS {
		parity := cauchy(shape.Servers-shape.Need, shape.Need, random)
		return Code{Shape: shape, Matrix: slices.Concat(Identity(shape.Need), parity)}
	}

	return Code{Shape: shape, Matrix: cauchy(shape.Chunks(), shape.Natives(), random)}
}

// cauchy draws a Cauchy matrix with scaled rows and columns. It takes a field
// element for each row and column: at most 192, at (16,8).
func cauchy(rows, columns int, random *rand.Rand) Matrix {
	points := random.Perm(fieldSize)
	columnScales := RandomMatrix(1, columns, random)[0]

	m := NewMatrix(rows, columns)
	for i, row := range m {
		for j := range row {
			row[j] = mul(inverses[points[i]^points[rows+j]], columnScales[j])
		}

		scale(row, nonZero(random))
	}

	return m
}

// Solve picks, from the available code chunks and preferring the earlier, a
// basis that decodes. The inverse turns the basis into the native chunks.
func (c Code) Solve(available []int) (basis []int, inverse Matrix, ok bool) {
	if len(available) < c.Natives() {
		return nil, nil, false
	}

	basis = c.Matrix.independent(available)
	if len(basis) < c.Natives() {
		return nil, nil, false
	}

	inverse, ok = c.Matrix.Rows(basis).Inverse()

	return basis, inverse, ok
}
