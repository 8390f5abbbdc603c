package coding

import "github.com/klauspost/reedsolomon"

const (
	fieldSize = 256
	// polynomial defines GF(2^8). It is the one that the SIMD kernels use.
	polynomial = 0x11d
	// simdWidth is the length from which a call into the kernels pays.
	simdWidth = 32
)

var powers, products, inverses = fieldTables()

func fieldTables() (power *[fieldSize - 1]byte, product *[fieldSize][fieldSize]byte, inverse *[fieldSize]byte) {
	power, product, inverse = new([fieldSize - 1]byte), new([fieldSize][fieldSize]byte), new([fieldSize]byte)

	x := 1
	for i := range power {
		power[i] = byte(x)
		if x <<= 1; x >= fieldSize {
			x ^= polynomial
		}
	}

	for i, a := range power {
		inverse[a] = power[(len(power)-i)%len(power)]
		for j, b := range power {
			product[a][b] = power[(i+j)%len(power)]
		}
	}

	return power, product, inverse
}

func mul(a, b byte) byte {
	return products[a][b]
}

// power returns 2 raised to a non-negative exponent.
func power(exponent int) byte {
	return powers[exponent%len(powers)]
}

// AddScaled adds factor times src to dst, which is at least as long.
func AddScaled(dst, src []byte, factor byte) {
	if factor == 0 {
		return
	}

	if len(src) >= simdWidth {
		reedsolomon.LowLevel{}.GalMulSliceXor(factor, src, dst[:len(src)])
		return
	}

	table := &products[factor]
	for i, x := range src {
		dst[i] ^= table[x]
	}
}

// Dot returns the inner product of two vectors of one length.
func Dot(a, b []byte) byte {
	var sum byte
	for i, x := range a {
		sum ^= products[x][b[i]]
	}

	return sum
}

func scale(vector []byte, factor byte) {
	table := &products[factor]
	for i, x := range vector {
		vector[i] = table[x]
	}
}
