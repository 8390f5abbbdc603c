package coding

import (
	"math/rand/v2"
	"slices"
)

// Matrix is a matrix over GF(2^8), as rows of one length.
type Matrix [][]byte

// NewMatrix returns a zero matrix.
func NewMatrix(rows, columns int) Matrix {
	return MatrixOf(make([]byte, rows*columns), rows)
}

// MatrixOf views cells as a matrix of that many rows, one after the other.
func MatrixOf(cells []byte, rows int) Matrix {
	m := make(Matrix, rows)
	for i := range m {
		columns := len(cells) / rows
		m[i] = cells[i*columns : (i+1)*columns : (i+1)*columns]
	}

	return m
}

// Identity returns the identity matrix.
func Identity(size int) Matrix {
	m := NewMatrix(size, size)
	for i := range m {
		m[i][i] = 1
	}

	return m
}

// RandomMatrix returns a matrix of uniform non-zero cells.
func RandomMatrix(rows, columns int, random *rand.Rand) Matrix {
	m := NewMatrix(rows, columns)
	for _, row := range m {
		for j := range row {
			row[j] = nonZero(random)
		}
	}

	return m
}

func nonZero(random *rand.Rand) byte {
	return byte(1 + random.IntN(fieldSize-1))
}

// Bytes returns the rows one after the other.
func (m Matrix) Bytes() []byte {
	return slices.Concat(m...)
}

// Rows returns the chosen rows, which share their cells with m.
func (m Matrix) Rows(indexes []int) Matrix {
	chosen := make(Matrix, len(indexes))
	for i, index := range indexes {
		chosen[i] = m[index]
	}

	return chosen
}

// Times returns the product of m and right.
func (m Matrix) Times(right Matrix) Matrix {
	product := NewMatrix(len(m), len(right[0]))
	for i, row := range m {
		for j, factor := range row {
			AddScaled(product[i], right[j], factor)
		}
	}

	return product
}

// Inverse returns the inverse of a square matrix, if it has one.
func (m Matrix) Inverse() (Matrix, bool) {
	size := len(m)
	work := NewMatrix(size, 2*size)

	for i, row := range m {
		copy(work[i], row)
		work[i][size+i] = 1
	}

	for column := range size {
		if !work[column:].eliminate(column) {
			return nil, false
		}

		for _, row := range work[:column] {
			AddScaled(row, work[column], row[column])
		}
	}

	for i := range work {
		work[i] = work[i][size:]
	}

	return work, true
}

// Rank returns the number of independent rows.
func (m Matrix) Rank() int {
	return m.clone().reduce()
}

func (m Matrix) clone() Matrix {
	return MatrixOf(m.Bytes(), len(m))
}

// reduce brings m to echelon form in place, and returns its rank.
func (m Matrix) reduce() int {
	rank := 0
	for column := 0; rank < len(m) && column < len(m[0]); column++ {
		if m[rank:].eliminate(column) {
			rank++
		}
	}

	return rank
}

// eliminate leaves a one in the first row of a column and zeros below it, by
// row operations. It reports false for a column of zeros.
func (m Matrix) eliminate(column int) bool {
	pivot := slices.IndexFunc(m, func(row []byte) bool { return row[column] != 0 })
	if pivot < 0 {
		return false
	}

	m[0], m[pivot] = m[pivot], m[0]
	scale(m[0], inverses[m[0][column]])

	for _, row := range m[1:] {
		AddScaled(row, m[0], row[column])
	}

	return true
}

// independent returns the earliest candidates whose rows span those of all.
func (m Matrix) independent(candidates []int) []int {
	// Eliminating on the transpose meets the candidates in order.
	work := NewMatrix(len(m[0]), len(candidates))
	for j, candidate := range candidates {
		for i, cell := range m[candidate] {
			work[i][j] = cell
		}
	}

	var chosen []int

	for j, candidate := range candidates {
		if work[len(chosen):].eliminate(j) {
			chosen = append(chosen, candidate)
		}
	}

	return chosen
}
