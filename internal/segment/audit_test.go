package segment

import (
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
)

// shortWait is for tests in which an agent stalls.
const shortWait = 300 * time.Millisecond

func TestCheckingAGibibyteMovesKilobytes(t *testing.T) {
	const segments = 32

	// One full segment stands for all: the traffic does not depend on the content.
	g := newAgentRig(t, usual, 32*mib)
	rows := int64(g.record.Rows())
	sampler := NewSampler(segments*rows, 460)
	before := g.meter.Usage()

	for range segments {
		var sample []Range
		for _, row := range sampler.Take(rows) {
			sample = append(sample, Range{int(row), int(row) + 1})
		}

		g.expect(g.check(&NewTokens(usual, g.data)[0], sample...), Report{})
	}

	read := g.meter.Usage().BytesRead - before.BytesRead
	t.Logf("with a token for each segment: %d bytes on the wire, %d of sketches", g.wire.Load(), read)

	if g.wire.Load() > 256*kib || read != segments*2*8*integrity.SketchSize {
		t.Error("that is too much, or was not metered")
	}
}

func TestSketchesFindOneBitAndConfirmOnlyTheSuspect(t *testing.T) {
	for _, p := range []Params{usual, DefaultParams(coding.RS, 5, 3)} {
		g := newAgentRig(t, p, mib)
		all := Range{0, g.record.Rows()}

		if share := g.traffic(func() { g.expect(g.check(nil, all), Report{}) }); share > 0.001 {
			t.Errorf("a healthy check fetched %.4f", share)
		}

		g.edit(2, func(shard []byte) { shard[g.record.blockOffset(0, all.End-1)+g.random.IntN(integrity.BlockSize)] ^= 1 })

		if share := g.traffic(func() { g.expect(g.check(nil, all), Report{Corrupt: setOf(2)}) }); share > 0.6 {
			t.Errorf("confirming one server fetched %.4f", share)
		}
	}
}

func TestSketchesNameAnyMixOfTrouble(t *testing.T) {
	g := newAgentRig(t, usual, 200*kib)
	g.miscode(3, Range{2, 3})
	g.expect(g.check(nil, Range{0, 5}), Report{Corrupt: setOf(3)})

	g.remove(0)
	g.agents[1].server.Close()
	g.edit(2, g.destroy)
	g.expect(g.check(nil, Range{0, 1}), Report{Missing: setOf(0), Unreachable: setOf(1), Corrupt: setOf(2)})
}

func TestAgentsAndThinServersMix(t *testing.T) {
	g := newAgentRig(t, usual, 200*kib)
	g.stores[1] = g.agents[1].Store

	g.expect(g.check(&g.record.Tokens[0], Range{0, 5}), Report{})

	if g.agents[0].count(sketching) != 2 || g.agents[1].count(sketching) != 0 {
		t.Error("only the agents should have been asked for sketches")
	}

	g.edit(1, g.destroy)
	g.expect(g.check(nil, Range{0, 5}), Report{Corrupt: setOf(1)})
}

func TestManyScatteredRowsTakeSeveralChallenges(t *testing.T) {
	g := newAgentRig(t, usual, 5*mib)

	var rows []Range
	for row := 0; row < g.record.Rows(); row += 2 {
		rows = append(rows, Range{row, row + 1}, Range{row, row})
	}

	g.edit(0, func(shard []byte) { shard[g.record.blockOffset(1, 300)]++ })
	g.expect(g.check(nil, rows...), Report{Corrupt: setOf(0)})

	if asked := g.agents[1].count(sketching); asked != 2 {
		t.Errorf("%d rows took %d challenges", len(rows)/2, asked)
	}
}

func TestCheckSurvivesEveryVice(t *testing.T) {
	for name, c := range map[string]struct {
		vice      vice
		want      Report
		askedLess bool
	}{
		"lying":    {lie, Report{Lied: setOf(1)}, true},
		"stalling": {stall, Report{}, true},
		"dying":    {die, Report{}, false},
	} {
		t.Run(name, func(t *testing.T) {
			g := newAgentRig(t, usual, 200*kib)
			g.agents[1].misbehave(sketching, 0, c.vice)

			if name == "stalling" {
				g.standing.wait = shortWait
			}

			g.expect(g.check(nil, Range{0, 5}), c.want)

			g.edit(1, g.destroy)
			g.expect(g.check(nil, Range{0, 5}), Report{Corrupt: setOf(1)})

			if asked := g.agents[1].count(sketching); (asked == 1) != c.askedLess {
				t.Errorf("the agent was asked %d times", asked)
			}
		})
	}
}

func TestTokensNameAllServersChangedConsistently(t *testing.T) {
	for _, p := range []Params{usual, DefaultParams(coding.FMSR, 6, 3)} {
		g := newAgentRig(t, p, 30*p.RowSize()+1)
		owner := NewTokens(p, g.data)

		// Tokens are on the native chunks, so new coefficients leave them valid.
		g.remove(1)
		g.repair(setOf(1))
		g.expect(g.check(&owner[0]), Report{})
		g.expect(g.check(&g.record.Tokens[0]), Report{})
		g.expect(g.check(&g.checkFull().Tokens[0]), Report{})

		// Someone who knows the matrix adds a codeword under the blinding.
		g.editAll(func(server int, shard []byte) {
			for i, chunk := range g.record.code.ChunksOf(server) {
				for row := range g.record.Rows() {
					shard[g.record.blockOffset(i, row)] ^= g.record.code.Matrix[chunk][0] ^ g.record.code.Matrix[chunk][1]
				}
			}
		})

		g.expect(g.check(nil, Range{0, g.record.Rows()}), Report{})
		g.expect(g.check(&owner[1]), Report{Corrupt: firstServers(p.Servers)})
	}
}

func TestTokensHoldAgainstValidTags(t *testing.T) {
	g := newAgentRig(t, usual, 200*kib)
	g.alterConsistently(Range{0, g.record.Rows()})

	g.expect(g.check(&g.record.Tokens[0]), Report{Corrupt: setOf(0, 1, 2, 3)})
}

func TestTokensNameLiars(t *testing.T) {
	g := newAgentRig(t, usual, 200*kib)
	for _, a := range g.agents {
		a.misbehave(sketching, 0, lie)
	}

	g.expect(g.check(&g.record.Tokens[0]), Report{Lied: setOf(0, 1, 2, 3)})

	if g.HasAgents(g.record) {
		t.Error("the liars are still used")
	}
}
