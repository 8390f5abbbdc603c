package health

import (
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// Spread is the servers of some segments, and how many of them those need.
type Spread struct {
	Holders segment.ServerSet `json:"holders"`
	Need    int               `json:"need"`
}

// margins returns how many more failures the weakest segment and the catalog outlast, and whether
// all can be read now. Servers of one group are one failure.
func (v Verdict) margins() (canLose int, readable bool) {
	var sound, whole, answering segment.ServerSet
	for i, server := range v.Servers {
		if server.sound {
			sound = sound.With(i)
		}
		if server.whole {
			whole = whole.With(i)
		}
		if server.readable {
			answering = answering.With(i)
		}
	}

	e := v.Evidence
	canLose, readable = e.Groups.Margin(whole, e.Need), answering.Len() >= e.Need
	if len(e.Spreads) == 0 && e.Layout.Need > 0 {
		canLose = min(canLose, e.Groups.BestMargin(e.members(), e.Layout.Servers, e.Layout.Need))
	}

	for _, spread := range e.Spreads {
		canLose = min(canLose, e.Groups.Margin(spread.Holders&sound, spread.Need))
		readable = readable && (spread.Holders&answering).Len() >= spread.Need
	}
	return canLose, readable
}

func (e Evidence) members() segment.ServerSet {
	return e.where(func(Server) bool { return true })
}

func (e Evidence) where(holds func(Server) bool) (set segment.ServerSet) {
	for i, server := range e.Servers {
		if server.Number != 0 && holds(server) {
			set = set.With(i)
		}
	}
	return set
}

// Numbers returns the numbers that users know some servers by, in order.
func (e Evidence) Numbers(set segment.ServerSet) []int {
	numbers := []int{}
	for _, i := range (set & e.members()).Indexes() {
		numbers = append(numbers, e.Servers[i].Number)
	}
	slices.Sort(numbers)
	return numbers
}

// InOrder returns the servers' indexes, in the order of their numbers.
func (e Evidence) InOrder() []int {
	return slices.SortedFunc(slices.Values(e.members().Indexes()), func(a, b int) int { return e.Servers[a].Number - e.Servers[b].Number })
}

// hasStandIns reports whether new segments can do without the servers that are full.
func (e Evidence) hasStandIns() bool {
	open := e.where(func(s Server) bool { return s.Answer == Answers && !s.Full && !s.Leaving && s.WriteRefusal == "" })
	return e.Layout.Servers > 0 && open.Len() >= e.Layout.Servers
}

// astray reports whether a segment has a shard on a server that the archive does not have, as after a fork.
func (e Evidence) astray() bool {
	members := e.members()
	return slices.ContainsFunc(e.Spreads, func(s Spread) bool { return s.Holders&^members != 0 })
}

// crowded reports whether a segment outlasts fewer failures than the groups with room would allow.
func (e Evidence) crowded() bool {
	open := e.where(func(s Server) bool { return s.Answer == Answers && !s.Full && !s.Leaving })
	return slices.ContainsFunc(e.Spreads, func(s Spread) bool {
		return e.Groups.Margin(s.Holders, s.Need) < e.Groups.BestMargin(open, s.Holders.Len(), s.Need)
	})
}
