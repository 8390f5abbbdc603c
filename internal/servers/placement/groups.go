package placement

import (
	"math/bits"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// Groups names, by index, the servers that fail together. One without a name fails alone.
type Groups [segment.MaxServers]string

// Of returns a server and those that fail with it.
func (g *Groups) Of(server int) segment.ServerSet {
	set := segment.ServerSet(0).With(server)
	for other := 0; g[server] != "" && other < len(g); other++ {
		if g[other] == g[server] {
			set = set.With(other)
		}
	}
	return set
}

// Margin returns how many failures always leave need of some servers. It is negative if there are fewer already.
func (g *Groups) Margin(servers segment.ServerSet, need int) int {
	left := servers.Len()
	if left < need {
		return left - need
	}

	var sizes []int
	for rest := servers; rest != 0; {
		group := g.Of(bits.TrailingZeros64(uint64(rest))) & rest
		sizes, rest = append(sizes, group.Len()), rest&^group
	}
	slices.Sort(sizes)

	failures := 0
	for _, size := range slices.Backward(sizes) {
		if left -= size; left < need {
			break
		}
		failures++
	}
	return failures
}

// BestMargin is the Margin of a segment that is spread over some servers as evenly as can be.
func (g *Groups) BestMargin(among segment.ServerSet, width, need int) int {
	empty := Survey{Groups: *g}
	return g.Margin(empty.Choose(among, width, 0), need)
}
