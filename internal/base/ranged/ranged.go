// Package ranged names the ability of some servers to give several ranges of an object at once.
package ranged

import "context"

// Max is the most ranges in one request. Swift takes 50.
const Max = 48

// Range is some bytes of an object.
type Range struct {
	Offset int64
	Length int
}

// Reader is a Store with that ability.
type Reader interface {
	// GetRanges fills buf with some ranges, one after the other. They ascend, and do not overlap.
	// Unless the server gives them all in this way, it fails with errors.ErrUnsupported, or as Get does.
	GetRanges(ctx context.Context, name string, ranges []Range, buf []byte) error
}
