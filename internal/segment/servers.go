package segment

import "math/bits"

// ServerSet is a set of servers, by their indexes from 0.
type ServerSet uint16

// firstServers returns the set of the indexes below count.
func firstServers(count int) ServerSet {
	return ServerSet(1<<count - 1)
}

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
	return bits.OnesCount16(uint16(s))
}

// Indexes lists the servers in order, counting from 0.
func (s ServerSet) Indexes() []int {
	indexes := make([]int, 0, s.Len())
	for rest := s; rest != 0; rest &= rest - 1 {
		indexes = append(indexes, bits.TrailingZeros16(uint16(rest)))
	}

	return indexes
}

// Numbers lists the servers in order, counting from 1 as users do.
func (s ServerSet) Numbers() []int {
	numbers := s.Indexes()
	for i := range numbers {
		numbers[i]++
	}

	return numbers
}
