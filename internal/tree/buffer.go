package tree

import (
	"bytes"
	"slices"
	"sort"

	"github.com/fmsrfs/fmsrfs/internal/blob"
)

// spanOverhead makes many tiny writes count for the memory that they take.
const spanOverhead = 512

// span is written bytes at an offset.
type span struct {
	start int64
	data  []byte
}

func (s span) end() int64 { return s.start + int64(len(s.data)) }

// writeBuffer holds the writes to a file that are not blobs yet, as spans in order
// that do not overlap.
type writeBuffer struct {
	spans []span
	bytes int64
	// room is memory for a first span; nil unless the buffer has the tree's spare.
	room *spare
}

// spare passes from one small file to the next, since fresh memory costs more than filling it does.
type spare [blob.MinSize]byte

// memory is about what the buffer takes.
func (b *writeBuffer) memory() int64 { return b.bytes + int64(len(b.spans))*spanOverhead }

func (b *writeBuffer) end() int64 {
	if len(b.spans) == 0 {
		return 0
	}
	return b.spans[len(b.spans)-1].end()
}

// after returns the index of the first span that ends after offset.
func (b *writeBuffer) after(offset int64) int {
	return sort.Search(len(b.spans), func(i int) bool { return b.spans[i].end() > offset })
}

// write overwrites spans in place and fills the gaps between them.
func (b *writeBuffer) write(offset int64, data []byte) {
	for i := b.after(offset); len(data) > 0; {
		n := len(data)

		if i < len(b.spans) && b.spans[i].start <= offset {
			n = copy(b.spans[i].data[offset-b.spans[i].start:], data)
			i++
		} else {
			if i < len(b.spans) {
				n = int(min(int64(n), b.spans[i].start-offset))
			}
			if i > 0 && b.spans[i-1].end() == offset {
				b.spans[i-1].data = grow(b.spans[i-1].data, data[:n])
			} else {
				b.spans = slices.Insert(b.spans, i, span{offset, b.clone(data[:n])})
				i++
			}
			b.bytes += int64(n)
		}

		offset, data = offset+int64(n), data[n:]
	}
}

func (b *writeBuffer) clone(data []byte) []byte {
	if b.room != nil && len(b.spans) == 0 {
		return append(b.room[:0], data...)
	}
	return bytes.Clone(data)
}

// grow appends, and doubles the room when it must; append would add only a quarter.
func grow(data, more []byte) []byte {
	if need := len(data) + len(more); need > cap(data) {
		data = append(make([]byte, 0, max(need, min(2*need, maxFileBuffer+need-len(data)))), data...)
	}
	return append(data, more...)
}

// overlay copies what the buffer holds of a range into buf.
func (b *writeBuffer) overlay(offset int64, buf []byte) {
	for _, s := range b.spans[b.after(offset):] {
		if s.start >= offset+int64(len(buf)) {
			return
		}
		copy(buf[max(s.start-offset, 0):], s.data[max(offset-s.start, 0):])
	}
}

// join merges the spans that touch.
func (b *writeBuffer) join() {
	joined := b.spans[:0]
	for _, s := range b.spans {
		if last := len(joined) - 1; last >= 0 && joined[last].end() == s.start {
			joined[last].data = grow(joined[last].data, s.data)
		} else {
			joined = append(joined, s)
		}
	}

	clear(b.spans[len(joined):])
	b.spans = joined
}

// consume drops the first n bytes of a span, and keeps its memory for the rest.
func (b *writeBuffer) consume(i, n int) {
	s := &b.spans[i]
	s.start, s.data = s.start+int64(n), s.data[:copy(s.data, s.data[n:])]
	b.bytes -= int64(n)
}

func (b *writeBuffer) dropEmpty() {
	b.spans = slices.DeleteFunc(b.spans, func(s span) bool { return len(s.data) == 0 })
}
