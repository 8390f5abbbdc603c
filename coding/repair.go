package coding

import (
	"math/rand/v2"
	"slices"
)

// Bounds on the search for a plan.
const (
	// maxSubsets is the most k-subsets that a new shard may have to complete. A
	// random shard fails each with chance 1/256, so beyond this none is found.
	maxSubsets = 1400
	// helperTries is how many choices of helper chunks are tried.
	helperTries = 48
	// mixTries is how many combinations of one choice are tried.
	mixTries = 2048
	// lookAheadTries is how many MDS candidates compete in the second phase, and
	// lookAheadSubsets the size of code from which few would pass it.
	lookAheadTries   = 6
	lookAheadSubsets = 128
)

// Plan says how to rebuild one server's shard.
type Plan struct {
	// Helpers are the code chunks to download, in order.
	Helpers []int
	// Mix turns the helpers into the server's new chunks.
	Mix Matrix
	// Next is the code once the new shard has replaced the old.
	Next Code
	// Exact says that the new chunks equal the lost ones.
	Exact bool
}

// PlanRepair plans on coefficients alone, with as few helper chunks as it finds.
// The result is always MDS. It reports false if the survivors, which do not
// include the lost server, are too few.
func (c Code) PlanRepair(lost int, survivors []int, random *rand.Rand) (Plan, bool) {
	regenerates := len(survivors) == c.Servers-1 && len(survivors) < c.Natives()
	if regenerates && c.subsets() <= maxSubsets {
		if plan, ok := c.regenerate(lost, random); ok {
			return plan, true
		}
	}

	basis, inverse, ok := c.Solve(slices.Sorted(slices.Values(c.ChunksOf(survivors...))))
	if !ok {
		return Plan{}, false
	}

	return Plan{Helpers: basis, Mix: c.Matrix.Rows(c.ChunksOf(lost)).Times(inverse), Next: c, Exact: true}, true
}

// subsets counts the k-subsets of servers that include a given one.
func (s Shape) subsets() int {
	count := 1
	for i := 1; i < s.Need; i++ {
		count = count * (s.Servers - i) / i
	}

	return count
}

// regenerate starts from one chunk of each survivor and adds one at a time, for
// as long as that is cheaper than a conventional repair.
func (c Code) regenerate(lost int, random *rand.Rand) (Plan, bool) {
	gaps := c.gaps().without(lost)
	choice, _ := c.chooseHelpers(lost, gaps, random)
	helpers := c.helperChunks(lost, choice)

	for len(helpers) < c.Natives() {
		if gaps.unfilled(helpers) == 0 {
			if plan, ok := c.bestMix(lost, choice, helpers, gaps, random); ok {
				return plan, true
			}
		}

		helpers = c.addHelper(lost, helpers, gaps)
	}

	return Plan{}, false
}

// chooseHelpers picks a chunk of each server, and says whether these can fill
// every gap. It starts from NCCloud's rule: the same chunks as last time if the
// same server failed, and otherwise the next ones, because the last new shard
// depends on those that it was made from.
func (c Code) chooseHelpers(lost int, gaps gapList, random *rand.Rand) ([MaxServers]uint8, bool) {
	rule := c.LastHelpers
	if lost != c.LastRepaired {
		for server := range c.Servers {
			rule[server] = uint8((int(rule[server]) + 1) % c.PerServer())
		}
	}

	choice := rule
	for try := range helperTries {
		if gaps.filledBy(c.helperChunks(lost, choice)) {
			return choice, true
		}

		choice = rule
		for range 1 + try/8 {
			choice[random.IntN(c.Servers)] = uint8(random.IntN(c.PerServer()))
		}

		choice[c.LastRepaired] = uint8(random.IntN(c.PerServer()))
	}

	return rule, false
}

func (c Code) helperChunks(lost int, choice [MaxServers]uint8) []int {
	helpers := make([]int, 0, c.Servers)

	for server := range c.Servers {
		if server != lost {
			helpers = append(helpers, server*c.PerServer()+int(choice[server]))
		}
	}

	return helpers
}

// addHelper adds the chunk that leaves the fewest gaps unfilled.
func (c Code) addHelper(lost int, helpers []int, gaps gapList) []int {
	open := slices.DeleteFunc(slices.Clone(gaps), func(g gap) bool { return gapList{g}.filledBy(helpers) })
	best, fewest := 0, len(gaps)+1

	for chunk := range c.Chunks() {
		if chunk/c.PerServer() == lost || slices.Contains(helpers, chunk) {
			continue
		}

		if left := open.unfilled(append(slices.Clip(helpers), chunk)); left < fewest {
			best, fewest = chunk, left
		}
	}

	return slices.Sorted(slices.Values(append(helpers, best)))
}

// bestMix is the two-phase check. Every candidate is MDS; of a few, it takes
// the one after which the most servers could be repaired minimally (rMDS).
func (c Code) bestMix(lost int, choice [MaxServers]uint8, helpers []int, gaps gapList, random *rand.Rand) (Plan, bool) {
	var best Plan

	fewest := c.Servers + 1

	for range lookAheadTries {
		mix, ok := gaps.findMix(helpers, random)
		if !ok {
			break
		}

		next := Code{Shape: c.Shape, Matrix: slices.Clone(c.Matrix), LastRepaired: lost, LastHelpers: choice}
		copy(next.Matrix[lost*c.PerServer():], mix.Times(c.Matrix.Rows(helpers)))

		if costly := next.costlyRepairs(random); costly < fewest {
			best, fewest = Plan{Helpers: helpers, Mix: mix, Next: next}, costly
		}

		if fewest == 0 {
			break
		}
	}

	return best, best.Mix != nil
}

// costlyRepairs counts the servers for which no minimal repair is found.
func (c Code) costlyRepairs(random *rand.Rand) int {
	if c.subsets() > lookAheadSubsets {
		return 0
	}

	gaps, costly := c.gaps(), 0

	for server := range c.Servers {
		if _, ok := c.chooseHelpers(server, gaps.without(server), random); !ok {
			costly++
		}
	}

	return costly
}
