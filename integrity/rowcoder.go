package integrity

import (
	"slices"
	"sync"

	"github.com/fmsrfs/fmsrfs/coding"
)

// maxSolvers bounds the memory that scattered damage can take.
const maxSolvers = 256

// RowCoder decodes and checks the rows of one segment. A row is given as a block
// for each code chunk, all of one length, and the set of those that are at hand.
// It is safe for concurrent use.
type RowCoder struct {
	code coding.Code

	mu      sync.Mutex // guards solvers
	solvers map[ChunkSet]*solver
}

// A solver computes everything from one basis of code chunks.
type solver struct {
	basis, others []int
	// toNatives gives the native chunks, and toOthers the other code chunks.
	toNatives, toOthers func() *coding.Kernel
}

// NewRowCoder returns the coder for a segment's coefficients.
func NewRowCoder(code coding.Code) *RowCoder {
	return &RowCoder{code: code, solvers: make(map[ChunkSet]*solver)}
}

// solver returns nil for chunks that do not decode.
func (c *RowCoder) solver(have ChunkSet) *solver {
	if have.Len() < c.code.Natives() {
		return nil
	}

	c.mu.Lock()
	defer c.mu.Unlock()

	s, known := c.solvers[have]
	if !known {
		if len(c.solvers) == maxSolvers {
			clear(c.solvers)
		}

		s = newSolver(c.code, have)
		c.solvers[have] = s
	}

	return s
}

func newSolver(code coding.Code, have ChunkSet) *solver {
	basis, inverse, ok := code.Solve(have.Indexes())
	if !ok {
		return nil
	}

	s := &solver{basis: basis}

	for chunk := range code.Chunks() {
		if !slices.Contains(basis, chunk) {
			s.others = append(s.others, chunk)
		}
	}

	s.toNatives = sync.OnceValue(func() *coding.Kernel { return coding.NewKernel(inverse) })
	s.toOthers = sync.OnceValue(func() *coding.Kernel { return coding.NewKernel(code.Matrix.Rows(s.others).Times(inverse)) })

	return s
}

// predict returns what the other chunks must be if the basis is right.
func (s *solver) predict(blocks coding.Matrix) coding.Matrix {
	predicted := coding.NewMatrix(len(s.others), len(blocks[s.basis[0]]))
	s.toOthers().Apply(predicted, blocks.Rows(s.basis))

	return predicted
}

// Decodable says whether the chunks suffice. Any independent ones will do,
// whichever servers they are from.
func (c *RowCoder) Decodable(have ChunkSet) bool {
	return c.solver(have) != nil
}

// Decode overwrites natives with the row's native blocks, if it is decodable.
func (c *RowCoder) Decode(natives, blocks coding.Matrix, have ChunkSet) bool {
	s := c.solver(have)
	if s != nil {
		s.toNatives().Apply(natives, blocks.Rows(s.basis))
	}

	return s != nil
}

// complete overwrites the blocks that are not at hand, if the row is decodable.
func (c *RowCoder) complete(blocks coding.Matrix, have ChunkSet) bool {
	s := c.solver(have)
	if s == nil {
		return false
	}

	for i, block := range s.predict(blocks) {
		if chunk := s.others[i]; !have.Has(chunk) {
			copy(blocks[chunk], block)
		}
	}

	return true
}
