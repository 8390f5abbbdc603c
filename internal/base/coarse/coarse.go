// Package coarse rounds sizes up, so that they tell little about what they hold.
package coarse

import "math/bits"

// keptBits is how many bits of a size remain after its first. Rounding then adds less than a 64th.
const keptBits = 6

// Size rounds up to a size of few significant bits, and then to a multiple of the unit.
func Size(size, unit int64) int64 {
	step := int64(1) << max(bits.Len64(uint64(size))-1-keptBits, 0)
	return multiple(multiple(size, step), unit)
}

func multiple(size, of int64) int64 { return (size + of - 1) / of * of }
