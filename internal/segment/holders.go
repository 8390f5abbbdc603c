package segment

import (
	"slices"

	"github.com/fmsrfs/fmsrfs/coding"
)

// A Holder is a server that has a shard: its index, and the number that users know it by.
type Holder struct{ Server, Number int }

// holder returns the server of the shard at a position.
func (r Record) holder(position int) Holder {
	if r.holders == nil {
		return Holder{position, position + 1}
	}

	return r.holders[position]
}

// position returns which of the shards a server has, or -1.
func (r Record) position(server int) int {
	for position := range r.Params.Servers {
		if r.holder(position).Server == server {
			return position
		}
	}

	return -1
}

// Holders returns the servers that have a shard, or are meant to.
func (r Record) Holders() (servers ServerSet) {
	for position := range r.Params.Servers {
		servers = servers.With(r.holder(position).Server)
	}

	return servers
}

// Placed reports whether the record lists its servers. Otherwise they are the first n, in order.
func (r Record) Placed() bool { return r.holders != nil }

// Moved returns the record with one server's shard on another, which has none of this segment.
// The shard keeps its name and its bytes.
func (r Record) Moved(from int, to Holder) Record {
	holders := r.allHolders()
	holders[r.position(from)] = to

	if r.Missing.Has(from) {
		r.Missing = r.Missing.Without(from).With(to.Server)
	}

	r.place(holders)

	return r
}

func (r Record) allHolders() []Holder {
	holders := make([]Holder, r.Params.Servers)
	for position := range holders {
		holders[position] = r.holder(position)
	}

	return holders
}

// place lists the holders only if it must, so that a plain archive's records stay plain.
func (r *Record) place(holders []Holder) {
	if r.holders = nil; !slices.Equal(holders, r.allHolders()) {
		r.holders = holders
	}
}

func (r Record) shard(server int) shardState { return r.shards[r.position(server)] }

func (r Record) positionsOf(servers ...int) []int {
	positions := make([]int, len(servers))
	for i, server := range servers {
		positions[i] = r.position(server)
	}

	return positions
}

// chunksOf returns the code chunks of some servers, in that order.
func (r Record) chunksOf(servers ...int) []int { return r.code.ChunksOf(r.positionsOf(servers...)...) }

func (r Record) serverOf(chunk int) int { return r.holder(chunk / r.code.PerServer()).Server }

func (r Record) number(server int) int { return r.holder(r.position(server)).Number }

func (r Record) numbers(servers ServerSet) (numbers []int) {
	for _, server := range (servers & r.Holders()).Indexes() {
		numbers = append(numbers, r.number(server))
	}

	return numbers
}

func (r Record) planRepair(lost int, survivors ServerSet) (coding.Plan, bool) {
	return r.code.PlanRepair(r.position(lost), slices.Sorted(slices.Values(r.positionsOf(survivors.Indexes()...))), newRandom())
}

func (r Record) validHolders() bool {
	return r.holders == nil || (len(r.holders) == r.Params.Servers &&
		!slices.ContainsFunc(r.holders, func(h Holder) bool { return h.Server < 0 || h.Server >= MaxServers || h.Number < 1 }) &&
		r.Holders().Len() == r.Params.Servers)
}
