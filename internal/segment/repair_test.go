package segment

import (
	"bytes"
	"errors"
	"os"
	"testing"
	"testing/synctest"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
)

func TestRepairTraffic(t *testing.T) {
	for p, limit := range map[Params]float64{usual: 0.77, DefaultParams(coding.FMSR, 12, 10): 0.57, DefaultParams(coding.RS, 4, 2): 1.02} {
		g := newRig(t, p, 4*mib)
		g.remove(1)

		share := g.traffic(func() { g.expect(g.repair(setOf(1)), Report{}) })
		if t.Logf("%v (%d,%d): %.4f", p.Code, p.Servers, p.Need, share); share > limit {
			t.Errorf("that is over %v", limit)
		}

		g.expectHealthy()
	}
}

func TestAnyKServersDecodeAfterManyRepairs(t *testing.T) {
	for _, p := range []Params{usual, DefaultParams(coding.FMSR, 6, 3)} {
		g := newRig(t, p, 3*p.RowSize())

		for range 40 {
			lost := g.random.Perm(p.Servers)[:1+g.random.IntN(4)/3*(p.Servers-p.Need-1)]
			g.remove(lost...)
			g.repair(setOf(lost...))

			for _, server := range g.random.Perm(p.Servers)[p.Need:] {
				g.record.Missing = g.record.Missing.With(server)
			}

			g.readAll()
			g.record.Missing = 0
		}

		g.expectHealthy()
	}
}

func TestTwoRepairsNeverShareAKeystream(t *testing.T) {
	// Reed-Solomon rebuilds the same chunk, so a shared pad would show as equal bytes.
	g := newRig(t, DefaultParams(coding.RS, 4, 2), 100*kib)
	original := g.record
	shards := [][]byte{g.shard(3)}

	for range 2 {
		g.record = original
		g.repair(setOf(3))

		shard := g.shard(3)
		for _, earlier := range shards {
			for offset := g.record.headerSize(); offset < len(shard); offset += 16 {
				if bytes.Equal(shard[offset:][:16], earlier[offset:][:16]) {
					t.Fatalf("two generations agree at %d", offset)
				}
			}
		}

		shards = append(shards, shard)
	}

	g.record = original
	g.expectHealthy()
}

func TestAnOldShardUnderTheNewNameIsCorrupt(t *testing.T) {
	g := newRig(t, DefaultParams(coding.RS, 4, 2), 100*kib)
	old := g.shard(0)
	g.repair(setOf(0))

	must(t, os.WriteFile(g.path(0), old, 0o600))
	g.expect(g.readAll(), Report{Corrupt: setOf(0)})
}

func TestRepairGetsPastABadHelper(t *testing.T) {
	for name, c := range map[string]struct {
		harm func(g *rig)
		want Report
	}{
		"damaged":     {func(g *rig) { g.edit(1, g.destroy) }, Report{Corrupt: setOf(1)}},
		"missing":     {func(g *rig) { g.remove(1) }, Report{Missing: setOf(1)}},
		"unreachable": {func(g *rig) { g.faults[1].Before(faults.Fail(faults.ErrInjected)) }, Report{Unreachable: setOf(1)}},
		"hung":        {func(g *rig) { g.faults[1].Before(faults.Hang()) }, Report{}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				g := newRig(t, usual, 200*kib)
				g.remove(0)
				c.harm(g)
				g.expect(g.repair(setOf(0)), c.want)

				g.faults[1].Heal()
				g.repair(setOf(1))
				g.expectHealthy()
			})
		})
	}
}

func TestRepairKeepsWhatWasStored(t *testing.T) {
	g := newRig(t, usual, 100*kib)
	before := g.record

	g.faults[1].Before(faults.Only(faults.Put, "", faults.Fail(faults.ErrInjected)))
	g.remove(0)

	g.expect(g.repair(setOf(0, 1)), Report{Unreachable: setOf(1)})
	g.expectHealthy()

	if g.record.ShardName(0) == before.ShardName(0) || g.record.ShardName(1) != before.ShardName(1) {
		t.Error("only the first shard should have a new name")
	}

	if _, _, err := g.Repair(t.Context(), g.record, setOf(1)); !errors.Is(err, faults.ErrInjected) {
		t.Errorf("with nothing stored, got %v", err)
	}

	g.expectHealthy()
}
