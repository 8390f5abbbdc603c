package integrity

import "math/bits"

const wordBits = 64

// ChunkSet is a set of a segment's code chunks, of which there are at most 240.
type ChunkSet [4]uint64

// Add puts chunks in the set.
func (s *ChunkSet) Add(chunks ...int) {
	for _, chunk := range chunks {
		s[chunk/wordBits] |= 1 << (chunk % wordBits)
	}
}

// Has says whether the chunk is in the set.
func (s ChunkSet) Has(chunk int) bool {
	return s[chunk/wordBits]&(1<<(chunk%wordBits)) != 0
}

// Len counts the chunks.
func (s ChunkSet) Len() int {
	count := 0
	for _, word := range s {
		count += bits.OnesCount64(word)
	}

	return count
}

// Indexes lists the chunks in order.
func (s ChunkSet) Indexes() []int {
	chunks := make([]int, 0, s.Len())

	for i, word := range s {
		for ; word != 0; word &= word - 1 {
			chunks = append(chunks, i*wordBits+bits.TrailingZeros64(word))
		}
	}

	return chunks
}
