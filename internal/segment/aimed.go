package segment

import (
	"math"
	"sort"
)

// LeastDamage returns how many rows of one chunk an adversary must spoil, without knowing the
// permutations, for even odds of costing data once only k servers are left. Scattered rows serve it
// best. The result is at most half of what AECC adds, which is cautious for small segments.
func (r Record) LeastDamage() int {
	p, rows := r.Params, r.Rows()
	most := max(1, rows*(p.AECCTotal-p.AECCData)/(2*p.AECCTotal))

	return 1 + sort.Search(most-1, func(i int) bool { return r.lossChance(i+1) >= 0.5 })
}

// lossChance is the chance that so many scattered rows take more units from some stripe than it has parities.
func (r Record) lossChance(damaged int) float64 {
	g := r.geometry()
	share := float64(damaged) / float64(r.Rows())

	// The first terms of the binomial distribution, each from the one before.
	holds, term := 0.0, math.Pow(1-share, float64(g.Total))
	for taken := range g.Total - g.Data + 1 {
		holds += term
		term *= float64(g.Total-taken) / float64(taken+1) * share / (1 - share)
	}

	return 1 - math.Pow(min(holds, 1), float64(g.Stripes()))
}

// AimedRows returns how many single rows meet the least damage with some confidence.
func (r Record) AimedRows(confidence float64) int {
	rows, damaged := r.Rows(), r.LeastDamage()

	count := 0
	for miss := 1.0; miss > 1-confidence && miss > 0; count++ {
		miss *= float64(rows-damaged-count) / float64(rows-count)
	}

	return count
}
