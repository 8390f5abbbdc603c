package segment

import (
	"bytes"
	"context"
	"errors"
	"math"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
)

func TestAnAimedSampleLeavesNoDamageBothUnseenAndFatal(t *testing.T) {
	wide := usual
	wide.AECCTotal, wide.AECCData, wide.PermutationBlock = 255, 243, 16

	for _, p := range []Params{usual, wide, DefaultParams(coding.FMSR, 6, 4)} {
		for _, size := range []int{1, 100 * kib, 4 * mib, 32 * mib, MaxSize} {
			r := Record{Params: p, Size: size}
			rows, count := int64(r.Rows()), int64(r.AimedRows(0.99))

			for damaged := range r.Rows() / 5 {
				if risk := (1 - HitChance(rows, count, int64(damaged+1))) * r.lossChance(damaged+1); risk > 0.01 {
					t.Errorf("%+v, %d bytes: %d rows pass %d samples and cost data with chance %.3f", p, size, damaged+1, count, risk)
				}
			}
		}
	}

	if r := (Record{Params: usual, Size: 32 * mib}); r.AimedRows(0.99) > r.Rows()*6/100 || r.AimedRows(1) > r.Rows() {
		t.Errorf("%d of %d rows", r.AimedRows(0.99), r.Rows())
	}
}

func TestTheChanceOfALossIsThatOfTheRealCode(t *testing.T) {
	g := newRig(t, usual, 4*mib)
	g.remove(2, 3)

	damaged := g.record.Rows() * 55 / 1000
	whole, losses, trials := g.shard(0), 0.0, 0.0

	for ; trials < 30 || (losses == 0 && trials < 300); trials++ {
		g.edit(0, func(shard []byte) {
			copy(shard, whole)
			for _, row := range g.random.Perm(g.record.Rows())[:damaged] {
				g.destroy(shard[g.record.blockOffset(0, row):][:integrity.SealedSize])
			}
		})
		if len(g.checkFull().Lost) > 0 {
			losses++
		}
	}

	// The model may overrate the adversary, whose rows are no independent draws.
	if chance := g.record.lossChance(damaged); losses == 0 || losses/trials > chance+4*math.Sqrt(chance*(1-chance)/trials) {
		t.Errorf("%v losses in %v trials, where the model gives %.2f", losses, trials, chance)
	}
}

func TestAgentsCoverEveryByteForLittleTraffic(t *testing.T) {
	for name, spoil := range map[string]func(g *agentRig, shard []byte){
		"a row":      func(g *agentRig, shard []byte) { shard[g.record.blockOffset(1, 7)] ^= 1 },
		"a tag":      func(_ *agentRig, shard []byte) { shard[len(shard)-1] ^= 1 },
		"the header": func(_ *agentRig, shard []byte) { shard[5] ^= 1 },
	} {
		t.Run(name, func(t *testing.T) {
			g := newAgentRig(t, usual, 2*mib)
			all := Range{0, g.record.Rows()}
			g.check(nil, all)

			before := g.wire.Load()
			g.expect(g.check(nil, all), Report{})
			if each := (g.wire.Load() - before) / 4; each > kib {
				t.Errorf("a shard took %d bytes on the wire", each)
			}

			g.edit(2, func(shard []byte) { spoil(g, shard) })
			g.expect(g.check(nil, all), Report{Corrupt: setOf(2)})
		})
	}
}

// judgeBy has the cluster know the data, in parts of some size.
func (g *rig) judgeBy(size int) {
	g.Judge = func(_ context.Context, _ ID, data []byte) (wrong []Range, _ error) {
		for start := 0; start < len(data); start += size {
			if end := min(start+size, len(data)); !bytes.Equal(data[start:end], g.data[start:end]) {
				wrong = append(wrong, Range{start, end})
			}
		}
		return wrong, nil
	}
}

// addCodeword alters some rows on all servers alike. It changes the record's digests, which is
// as if the tags had stayed the same.
func (g *rig) addCodeword(rows Range) {
	natives := coding.NewMatrix(g.record.code.Natives(), integrity.BlockSize)
	g.destroy(natives[1][100:400])
	coded := g.record.code.Matrix.Times(natives)

	for server := range g.roots {
		g.record.shards[server].digest = g.retag(server, rows, func(chunk int, block []byte) { coding.AddScaled(block, coded[chunk], 1) })
	}
}

func TestACodewordUnderValidTagsIsFoundAndCorrected(t *testing.T) {
	for name, rows := range map[string]Range{"data": {5, 6}, "parity": {130, 131}, "too many for errors alone": {8, 16}} {
		t.Run(name, func(t *testing.T) {
			g := newRig(t, usual, 2*mib)
			g.judgeBy(64 * kib)
			g.addCodeword(rows)

			report := g.checkFull()
			if report.Corrupt.Len() < 3 || len(report.Lost)+len(report.Spoilt) > 0 {
				t.Fatalf("got %+v", report)
			}

			buf := make([]byte, len(g.data))
			_, err := g.ReadVerified(t.Context(), g.record, 0, buf, func(b []byte) bool { return bytes.Equal(b, g.data) })
			must(t, err)

			g.record, _, err = g.RepairExactly(t.Context(), g.record, report.Corrupt)
			must(t, err)
			g.expectHealthy()
			g.expect(g.check(&report.Tokens[0]), Report{})
		})
	}
}

func TestWhatCannotBeCorrectedIsSpoiltAndGivesNoTokens(t *testing.T) {
	g := newRig(t, usual, 2*mib)
	g.judgeBy(256 * kib)
	g.addCodeword(Range{0, 48})

	report := g.checkFull()
	if want := []Range{{0, 256 * kib}, {256 * kib, 512 * kib}, {512 * kib, 768 * kib}}; !slices.Equal(report.Spoilt, want) || report.Tokens != nil {
		t.Errorf("got %+v", report)
	}
}

func TestOlderShardsAreTheLastResort(t *testing.T) {
	for name, holder := range map[string]int{"where it was": 3, "on another server": 0} {
		t.Run(name, func(t *testing.T) {
			g := newRig(t, DefaultParams(coding.FMSR, 6, 4), 300*kib)
			g.judgeBy(64 * kib)

			old, oldName := g.shard(3), g.record.ShardName(3)
			g.remove(3)
			g.repair(setOf(3))
			g.remove(3, 4, 5)

			if _, err := g.Read(t.Context(), g.record, 0, make([]byte, 1)); !errors.Is(err, ErrLost) {
				t.Fatalf("three shards gave %v", err)
			}

			must(t, os.WriteFile(filepath.Join(g.roots[holder], oldName), old, 0o600))
			if report := g.readAll(); report.Older != setOf(holder) {
				t.Errorf("got %+v", report)
			}

			g.repair(setOf(3, 4, 5))
			g.expectHealthy()
		})
	}
}

func TestAnOlderShardOfOtherBytesRebuildsNothing(t *testing.T) {
	g := newRig(t, usual, 100*kib)
	g.judgeBy(10 * kib)

	_, err := g.Upload(t.Context(), g.record.ID, usual, make([]byte, len(g.data)))
	must(t, err)
	g.remove(1, 2, 3)

	if _, _, err := g.RepairExactly(t.Context(), g.record, setOf(1, 2, 3)); !errors.Is(err, ErrLost) {
		t.Errorf("got %v", err)
	}
}

func TestUselessOlderShardsCrowdOutNone(t *testing.T) {
	g := newRig(t, DefaultParams(coding.FMSR, 6, 4), 100*kib)

	// An exact repair keeps the coefficients, so what it replaces adds nothing to its own shard.
	var err error
	g.record, _, err = g.RepairExactly(t.Context(), g.record, setOf(0, 1, 2, 3))
	must(t, err)
	g.remove(3, 4, 5)

	g.readAll()
}
