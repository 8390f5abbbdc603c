package segment

import "math/bits"

// MaxServers is the most servers that an archive can have at one time.
const MaxServers = 64

// ServerSet is a set of servers, by their indexes from 0. An index is free for another
// server once its own has been removed.
type ServerSet uint64

// Has says whether the server is in the set.
func (s ServerSet) Has(server int) bool {
	return s&(1<<server) != 0
}

// With returns the set with a server added.
func (s ServerSet) With(server int) ServerSet {
	return s | 1<<server
}

// Without returns the set with a server removed.
func (s ServerSet) Without(server int) ServerSet {
	return s &^ (1 << server)
}

// Len counts the servers.
func (s ServerSet) Len() int {
	return bits.OnesCount64(uint64(s))
}

// Indexes lists the servers in order, counting from 0.
func (s ServerSet) Indexes() []int {
	indexes := make([]int, 0, s.Len())
	for rest := s; rest != 0; rest &= rest - 1 {
		indexes = append(indexes, bits.TrailingZeros64(uint64(rest)))
	}

	return indexes
}

// Numbers lists the indexes, counting from 1. Only a roster knows the numbers that users see.
func (s ServerSet) Numbers() []int {
	numbers := s.Indexes()
	for i := range numbers {
		numbers[i]++
	}

	return numbers
}
