package segment

import (
	"fmt"
	"testing"

	"github.com/fmsrfs/fmsrfs/coding"
)

func (g *agentRig) count(path string) (total int) {
	for _, a := range g.agents {
		total += a.count(path)
	}

	return total
}

func TestServerSideRepairTraffic(t *testing.T) {
	for kind, limit := range map[coding.Kind]float64{coding.FMSR: 0.17, coding.RS: 0.22} {
		g := newAgentRig(t, DefaultParams(kind, 12, 10), 4*mib)

		for _, lost := range []int{4, 11, 0} {
			g.remove(lost)

			share := g.traffic(func() { g.expect(g.repair(setOf(lost)), Report{}) })
			if t.Logf("%v: %.4f", kind, share); share > limit || share < 0.1 {
				t.Errorf("that is over %v, or was not metered", limit)
			}
		}

		g.expectHealthy()
	}
}

func TestServerSideRepairIsChosenOnlyWhereItSaves(t *testing.T) {
	for p, combinations := range map[Params]int{
		usual:                            0,
		DefaultParams(coding.RS, 4, 2):   0,
		DefaultParams(coding.RS, 4, 3):   0, // three survivors cannot vouch for each other
		DefaultParams(coding.FMSR, 5, 3): 1,
	} {
		g := newAgentRig(t, p, 200*kib)
		g.remove(0)
		g.repair(setOf(0))
		g.expectHealthy()

		if got := g.count(combining); got != combinations {
			t.Errorf("%+v: %d combinations", p, got)
		}
	}
}

func TestServerSideRepairSurvivesEveryViceInEveryPhase(t *testing.T) {
	// Server 0 is lost, and so the first aggregator. Server 2 is a helper.
	phases := []struct {
		name, path    string
		server, spare int
	}{
		{"first repair tags", sketching, 2, 0},
		{"ticket", offering, 2, 0},
		{"helper's chunk", lending, 2, 0},
		{"aggregation", combining, 0, 0},
		{"last repair tags", sketching, 2, 1},
	}

	// With three servers to spare the repair goes on without the culprit; with two
	// it has to take the thin path.
	for _, p := range []Params{DefaultParams(coding.FMSR, 6, 3), DefaultParams(coding.RS, 6, 4)} {
		for _, phase := range phases {
			for name, v := range map[string]vice{"lying": lie, "stalling": stall, "dying": die} {
				t.Run(fmt.Sprintf("%v/%s/%s", p.Code, phase.name, name), func(t *testing.T) {
					t.Parallel()

					g := newAgentRig(t, p, 100*kib)
					culprit := g.agents[phase.server]
					culprit.misbehave(phase.path, phase.spare, v)

					var want Report

					if name == "stalling" {
						g.standing.wait = shortWait
					} else if name == "lying" && phase.path != offering { // a false ticket only fails
						want.Lied = setOf(phase.server)
					}

					g.remove(0)
					g.expect(g.repair(setOf(0)), want)
					g.expectHealthy()

					if name != "stalling" && culprit.count(phase.path) <= phase.spare {
						t.Error("the vice was never reached")
					}
				})
			}
		}
	}
}

func TestALiarIsLeftOutAndTheRepairStaysOnTheServers(t *testing.T) {
	for path, liar := range map[string]int{lending: 2, combining: 0} {
		g := newAgentRig(t, DefaultParams(coding.RS, 12, 9), mib)
		g.agents[liar].misbehave(path, 0, lie)

		g.remove(0)
		g.expect(g.repair(setOf(0)), Report{Lied: setOf(liar)})

		g.remove(0)

		if share := g.traffic(func() { g.expect(g.repair(setOf(0)), Report{}) }); share > 0.25 {
			t.Errorf("%s: the next repair fetched %.3f", path, share)
		}

		g.expectHealthy()
	}
}

func TestRepairTagsFindADamagedHelper(t *testing.T) {
	for _, p := range []Params{DefaultParams(coding.FMSR, 6, 3), DefaultParams(coding.FMSR, 6, 4)} {
		g := newAgentRig(t, p, 200*kib)
		g.remove(0)
		g.edit(1, func(shard []byte) { shard[g.record.blockOffset(1, 2)]++ })

		g.expect(g.repair(setOf(0)), Report{Corrupt: setOf(1)})
		g.expect(g.checkFull(), Report{Corrupt: setOf(1)})
	}
}

func TestHelpersThatKnowTheMatrixCannotPlantAnExactRepair(t *testing.T) {
	g := newAgentRig(t, DefaultParams(coding.RS, 5, 3), mib)
	g.editAll(func(server int, shard []byte) { shard[g.record.blockOffset(0, 1)] ^= g.record.code.Matrix[server][0] })
	g.remove(0)

	g.expect(g.repair(setOf(0)), Report{Corrupt: setOf(3, 4)})
	g.expect(g.checkFull(), Report{Corrupt: setOf(3, 4)})
}

func TestWithoutAllowedPeersRepairTakesTheThinPath(t *testing.T) {
	g := newAgentRig(t, DefaultParams(coding.FMSR, 6, 4), 200*kib, "localhost")

	for range 2 {
		g.remove(0)
		g.expect(g.repair(setOf(0)), Report{})
	}

	g.expectHealthy()

	if g.count(lending) != 0 || g.count(combining) != maxAggregations {
		t.Errorf("%d peers were read, in %d combinations", g.count(lending), g.count(combining))
	}
}
