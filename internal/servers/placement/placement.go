// Package placement decides which servers get a segment's shards, and says how many failures a
// choice outlasts. It is arithmetic on sizes and groups, and asks no server.
package placement

import (
	"cmp"
	"math"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// Unknown is the Room of a server that has no capacity and reports no free space.
const Unknown = math.MaxInt64

// Server is what a choice goes by.
type Server struct {
	// Held is the size of its shards, and Room what it can still take.
	Held, Room int64
	// Closed means that it is known not to take a shard now.
	Closed bool
}

// Survey is all servers at one moment, by index.
type Survey struct {
	Servers [segment.MaxServers]Server
	Groups  Groups
}

// rooms counts an unknown room as the largest known one, so that such a server gets its share and no more.
func (s *Survey) rooms(among segment.ServerSet) (rooms [segment.MaxServers]int64) {
	largest := int64(-1)
	for _, server := range among.Indexes() {
		if room := s.Servers[server].Room; room != Unknown {
			largest = max(largest, room)
		}
	}

	for _, server := range among.Indexes() {
		if rooms[server] = s.Servers[server].Room; rooms[server] == Unknown && largest > 0 {
			rooms[server] = largest
		}
	}
	return rooms
}

// Takes reports whether a server is expected to take a shard.
func (s *Survey) Takes(server int, size int64) bool {
	return !s.Servers[server].Closed && s.Servers[server].Room >= size
}

// Next picks one of some servers to join a segment's holders: from the group that has the fewest
// of them, the one with the most room. That fills unequal disks as far as they can be filled.
func (s *Survey) Next(among, holders segment.ServerSet, size int64) (server int, found bool) {
	candidates, rooms := (among &^ holders).Indexes(), s.rooms(among)
	if len(candidates) == 0 {
		return 0, false
	}

	rank := func(server int) []int64 {
		var unfit int64
		if s.Servers[server].Closed {
			unfit = 2
		} else if !s.Takes(server, size) {
			unfit = 1
		}
		return []int64{unfit, int64((s.Groups.Of(server) & holders).Len()), -rooms[server], s.Servers[server].Held}
	}
	return slices.MinFunc(candidates, func(a, b int) int { return slices.Compare(rank(a), rank(b)) }), true
}

// Choose picks the holders of a new segment, as far as there are servers.
func (s *Survey) Choose(among segment.ServerSet, width int, size int64) (holders segment.ServerSet) {
	for range width {
		if server, found := s.Next(among, holders, size); found {
			holders = holders.With(server)
		}
	}
	return holders
}

// Add books a shard, or with a negative size its removal.
func (s *Survey) Add(server int, size int64) {
	if s.Servers[server].Held += size; s.Servers[server].Room != Unknown {
		s.Servers[server].Room -= size
	}
}

// Shares returns what each of some servers would hold of total bytes, if all were equally full. None
// gets more than one shard of every segment, which comes to most.
func (s *Survey) Shares(among segment.ServerSet, total, most int64) (shares [segment.MaxServers]int64) {
	var sizes [segment.MaxServers]float64
	largest := 1.0
	for _, server := range among.Indexes() {
		if known := s.Servers[server]; known.Room != Unknown {
			sizes[server] = max(float64(known.Held+known.Room), 1)
			largest = max(largest, sizes[server])
		}
	}

	sum, order := 0.0, among.Indexes()
	for _, server := range order {
		sizes[server] = cmp.Or(sizes[server], largest)
		sum += sizes[server]
	}

	// The largest go first, and leave to the others what they cannot take.
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(sizes[b], sizes[a]) })
	for _, server := range order {
		shares[server] = min(int64(float64(total)*sizes[server]/sum), most)
		total, sum = total-shares[server], max(sum-sizes[server], 1)
	}
	return shares
}
