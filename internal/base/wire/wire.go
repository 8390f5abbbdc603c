// Package wire reads and writes the few primitives that records are made of.
// Every value has one encoding, so whatever parses serialises back to the same
// bytes. It knows no record.
package wire

import (
	"encoding/binary"
	"errors"
	"math"
)

// ErrMalformed reports bytes that no Writer produced.
var ErrMalformed = errors.New("malformed record")

// Writer appends values to itself.
type Writer []byte

// Uint appends an unsigned varint.
func (w *Writer) Uint(v uint64) { *w = binary.AppendUvarint(*w, v) }

// Int appends a zigzag varint.
func (w *Writer) Int(v int64) { *w = binary.AppendVarint(*w, v) }

// Fixed appends bytes whose length the reader knows.
func (w *Writer) Fixed(b []byte) { *w = append(*w, b...) }

// Bytes appends a length and that many bytes.
func (w *Writer) Bytes(b []byte) {
	w.Uint(uint64(len(b)))
	w.Fixed(b)
}

// String is Bytes for a string.
func (w *Writer) String(s string) {
	w.Uint(uint64(len(s)))
	*w = append(*w, s...)
}

// Bool appends 0 or 1.
func (w *Writer) Bool(v bool) {
	if v {
		w.Uint(1)
	} else {
		w.Uint(0)
	}
}

// Reader consumes values. After the first failure it yields zeros, so callers
// check once, with End.
type Reader struct {
	rest   []byte
	failed bool
}

// NewReader reads from data. The slices that it returns share that memory.
func NewReader(data []byte) *Reader { return &Reader{rest: data} }

// Fail marks the input as malformed.
func (r *Reader) Fail() { r.rest, r.failed = nil, true }

// More reports whether input is left.
func (r *Reader) More() bool { return len(r.rest) > 0 }

// End fails unless all the input was read and was well formed.
func (r *Reader) End() error {
	if r.failed || r.More() {
		return ErrMalformed
	}
	return nil
}

// Uint reads an unsigned varint in its shortest form.
func (r *Reader) Uint() uint64 {
	v, n := binary.Uvarint(r.rest)
	if n <= 0 || (n > 1 && r.rest[n-1] == 0) {
		r.Fail()
		return 0
	}

	r.rest = r.rest[n:]
	return v
}

// Bounded reads an unsigned varint that is at most limit.
func (r *Reader) Bounded(limit uint64) uint64 {
	v := r.Uint()
	if v > limit {
		r.Fail()
		return 0
	}
	return v
}

// Uint32 reads an unsigned varint that fits 32 bits.
func (r *Reader) Uint32() uint32 { return uint32(r.Bounded(math.MaxUint32)) }

// Size reads an unsigned varint that fits an int64.
func (r *Reader) Size() int64 { return int64(r.Bounded(math.MaxInt64)) }

// Count reads the length of a list. Each item takes a byte at least, so a
// false count cannot make the caller loop for longer than the input is.
func (r *Reader) Count() int { return int(r.Bounded(uint64(len(r.rest)))) }

// Bool reads 0 or 1.
func (r *Reader) Bool() bool { return r.Bounded(1) == 1 }

// Int reads a zigzag varint.
func (r *Reader) Int() int64 {
	v := r.Uint()
	return int64(v>>1) ^ -int64(v&1)
}

// Fixed fills dst.
func (r *Reader) Fixed(dst []byte) { copy(dst, r.take(len(dst))) }

// Bytes reads a length and that many bytes.
func (r *Reader) Bytes() []byte { return r.take(r.Count()) }

// Text is Bytes for a string.
func (r *Reader) Text() string { return string(r.Bytes()) }

func (r *Reader) take(n int) []byte {
	if n > len(r.rest) {
		r.Fail()
		return nil
	}

	taken := r.rest[:n:n]
	r.rest = r.rest[n:]
	return taken
}
