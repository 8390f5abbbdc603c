package integrity

import (
	"bytes"
	"iter"
	"math/bits"
	"math/rand/v2"
	"slices"

	"github.com/fmsrfs/fmsrfs/coding"
)

// maxSubsets bounds a search through k-subsets of servers. It covers all of them
// for n-k <= 2. A random subset avoids one bad server with chance (n-k)/n.
const maxSubsets = 128

// Check tests that the blocks at hand are part of a codeword, which is the
// paper's rank test, and returns those that are wrong. If it cannot tell which,
// it returns them all and located is false. Too few blocks always pass.
func (c *RowCoder) Check(blocks coding.Matrix, have ChunkSet) (wrong ChunkSet, located bool) {
	if c.Dissent(blocks, have, have).Len() == 0 {
		return ChunkSet{}, true
	}

	return c.locate(blocks, have)
}

// Dissent returns the blocks at hand that contradict the trusted ones.
func (c *RowCoder) Dissent(blocks coding.Matrix, trusted, have ChunkSet) ChunkSet {
	var wrong ChunkSet

	s := c.solver(trusted)
	if s == nil || have.Len() == len(s.basis) {
		return wrong
	}

	for i, block := range s.predict(blocks) {
		if chunk := s.others[i]; have.Has(chunk) && !bytes.Equal(block, blocks[chunk]) {
			wrong.Add(chunk)
		}
	}

	return wrong
}

// locate is the paper's search: decode from each k servers in turn, and believe
// the result that the fewest servers, and then the fewest blocks, contradict.
func (c *RowCoder) locate(blocks coding.Matrix, have ChunkSet) (ChunkSet, bool) {
	best, bestCost, tied := have, c.cost(have), true
	redundant := have.Len() - c.code.Natives()

	for subset := range c.Subsets(have) {
		wrong := c.Dissent(blocks, subset, have)
		if wrong.Len() == redundant {
			continue // nothing speaks for this subset but itself
		}

		if 2*c.servers(wrong)*c.code.PerServer() <= redundant {
			return wrong, true // within half the code's distance, so there is no rival
		}

		if cost := c.cost(wrong); cost < bestCost {
			best, bestCost, tied = wrong, cost, false
		} else if cost == bestCost && wrong != best {
			tied = true
		}
	}

	if tied {
		return have, false
	}

	return best, true
}

func (c *RowCoder) cost(wrong ChunkSet) int {
	return c.servers(wrong)*c.code.Chunks() + wrong.Len()
}

// servers counts the servers that hold any of the chunks.
func (c *RowCoder) servers(chunks ChunkSet) int {
	var servers uint
	for _, chunk := range chunks.Indexes() {
		servers |= 1 << (chunk / c.code.PerServer())
	}

	return bits.OnesCount(servers)
}

// Subsets yields the chunks of k servers at a time, of those with all their
// chunks at hand: every such subset, or a random choice where they are many.
func (c *RowCoder) Subsets(have ChunkSet) iter.Seq[ChunkSet] {
	var whole []int

	for server := range c.code.Servers {
		if !slices.ContainsFunc(c.code.ChunksOf(server), func(chunk int) bool { return !have.Has(chunk) }) {
			whole = append(whole, server)
		}
	}

	return func(yield func(ChunkSet) bool) {
		for _, mask := range combinations(len(whole), c.code.Need) {
			var subset ChunkSet

			for i, server := range whole {
				if mask&(1<<i) != 0 {
					subset.Add(c.code.ChunksOf(server)...)
				}
			}

			if !yield(subset) {
				return
			}
		}
	}
}

// combinations returns up to maxSubsets masks with chosen of their total bits set.
func combinations(total, chosen int) []uint {
	var masks []uint

	for mask := range uint(1) << total {
		if bits.OnesCount(mask) == chosen {
			masks = append(masks, mask)
		}
	}

	if len(masks) <= maxSubsets {
		return masks
	}

	rand.Shuffle(len(masks), func(i, j int) { masks[i], masks[j] = masks[j], masks[i] })

	return masks[:maxSubsets]
}
