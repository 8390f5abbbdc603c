package segment

import (
	"bytes"
	"context"
	"errors"
	"os"
	"slices"
	"sync"
	"testing"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
)

func (g *rig) eachBlock(shard []byte, visit func(sealed []byte)) {
	for sealed := range slices.Chunk(shard[g.record.headerSize():], integrity.SealedSize) {
		visit(sealed)
	}
}

func (g *rig) flipInNearlyHalf(shard []byte) {
	g.eachBlock(shard, func(sealed []byte) {
		if g.random.IntN(100) < 48 {
			g.flip(sealed)
		}
	})
}

func (g *rig) destroyRows(shard []byte, chunk int, rows Range) {
	g.destroy(shard[g.record.blockOffset(chunk, rows.Start):g.record.blockOffset(chunk, rows.End)])
}

// Each pattern damages all four shards, of a segment of 2 MiB.
var recoverable = map[string]func(g *rig, server int, shard []byte){
	"the same 64 KiB everywhere":    func(g *rig, _ int, shard []byte) { g.destroy(shard[300*kib:][:64*kib]) },
	"the first 64 KiB with headers": func(g *rig, _ int, shard []byte) { g.destroy(shard[:64*kib]) },
	"a different sixth of each": func(g *rig, server int, shard []byte) {
		g.destroy(shard[server*len(shard)/6:][:len(shard)/6])
	},
	"single bytes in nearly half of the blocks": func(g *rig, _ int, shard []byte) { g.flipInNearlyHalf(shard) },
	"single bytes at the same places everywhere": func(_ *rig, _ int, shard []byte) {
		for offset := 0; offset < len(shard); offset += 9001 {
			shard[offset] ^= 0xff
		}
	},
	"the same rows of every chunk": func(g *rig, _ int, shard []byte) {
		for chunk := range g.record.code.PerServer() {
			g.destroyRows(shard, chunk, Range{30, 40})
		}
	},
	"whole rows and single bytes together": func(g *rig, _ int, shard []byte) {
		g.flipInNearlyHalf(shard)

		for chunk := range g.record.code.PerServer() {
			g.destroyRows(shard, chunk, Range{30, 34})
		}
	},
	"every tag": func(g *rig, _ int, shard []byte) {
		g.eachBlock(shard, func(sealed []byte) { clear(sealed[integrity.BlockSize:]) })
	},
	// Too many for AECC alone, and most tags are hit: it takes the vote on rows.
	"one byte in twenty": func(g *rig, _ int, shard []byte) {
		for range len(shard) / 20 {
			g.flip(shard)
		}
	},
	// Only AECC within each chunk recovers this: too many rows lack a block.
	"two shards and a different 7% of each other chunk": func(g *rig, server int, shard []byte) {
		if server >= 2 {
			g.destroy(shard)
			return
		}

		length := g.record.dataRows() * 7 / 100
		for i, chunk := range g.record.code.ChunksOf(server) {
			g.destroyRows(shard, i, Range{chunk * length, (chunk + 1) * length})
		}
	},
}

func TestTheLadderRecoversAndRepairMends(t *testing.T) {
	for name, damage := range recoverable {
		for _, kind := range []coding.Kind{coding.FMSR, coding.RS} {
			t.Run(name+"/"+kind.String(), func(t *testing.T) {
				size := 2 * mib
				if name == "one byte in twenty" {
					size = 200 * kib
				}

				g := newRig(t, DefaultParams(kind, 4, 2), size)
				g.editAll(func(server int, shard []byte) { damage(g, server, shard) })
				g.readAll()

				report := g.checkFull()
				if g.expect(report, Report{Corrupt: setOf(0, 1, 2, 3)}); report.Lost != nil {
					t.Fatalf("%v is said to be lost", report.Lost)
				}

				g.repair(report.Corrupt)
				g.expectHealthy()
			})
		}
	}
}

func TestTruncatedShardsAndFlippedBytes(t *testing.T) {
	g := newRig(t, usual, mib)
	g.editAll(func(_ int, shard []byte) { g.flipInNearlyHalf(shard) })

	for server, keep := range []int64{49, 50, 75, 98} {
		must(t, os.Truncate(g.path(server), g.record.ShardSize()*keep/100))
	}

	g.readAll()
	g.repair(setOf(0, 1, 2, 3))
	g.expectHealthy()
}

// badSector cannot read one byte of any object.
type badSector struct {
	cloudio.Store

	at int64
}

func (s badSector) Get(ctx context.Context, name string, offset int64, buf []byte) (int, error) {
	if offset <= s.at && s.at < offset+int64(len(buf)) {
		return 0, cloudio.ErrCorrupt
	}

	return s.Store.Get(ctx, name, offset, buf)
}

func TestABadSectorDoesNotCostTheWholeShard(t *testing.T) {
	g := newRig(t, usual, 4*mib)
	g.remove(2, 3)
	g.stores[0] = badSector{g.stores[0], 500 * kib}

	g.expect(g.readAll(), Report{Corrupt: setOf(0), Missing: setOf(2, 3)})
}

func TestBeyondReachOnlyTheDamagedRowsAreLost(t *testing.T) {
	g := newRig(t, usual, 200*kib+5)
	g.editAll(func(_ int, shard []byte) {
		g.destroyRows(shard, 0, Range{4, 9})
		g.destroyRows(shard, 1, Range{4, 9})
	})

	row := usual.RowSize()
	want := []Range{{4 * row, 9 * row}}

	g.read(0, 4*row)
	g.read(9*row, len(g.data)-9*row)

	if _, err := g.Read(t.Context(), g.record, 4*row-1, make([]byte, 2)); !errors.Is(err, ErrLost) {
		t.Errorf("reading into the damage: got %v", err)
	}

	if lost := g.checkFull().Lost; !slices.Equal(lost, want) {
		t.Errorf("lost %v, want %v", lost, want)
	}

	written := g.meter.Usage().BytesWritten

	_, report, err := g.Repair(t.Context(), g.record, setOf(0, 1, 2, 3))
	if !errors.Is(err, ErrLost) || !slices.Equal(report.Lost, want) || g.meter.Usage().BytesWritten != written {
		t.Errorf("repair: got %v and %v", err, report.Lost)
	}
}

func TestRandomDamageNeverGivesAWrongByte(t *testing.T) {
	g := newServers(t, 4)
	row := usual.RowSize()

	for range 5 {
		g.upload(usual, 12*row)
		g.editAll(func(_ int, shard []byte) {
			for range g.random.IntN(8) {
				part := shard[g.random.IntN(len(shard)):]
				g.destroy(part[:min(len(part), g.random.IntN(50*kib))])
			}

			g.flipInNearlyHalf(shard)
		})

		lost := &salvage{report: g.checkFull()}

		for offset := 0; offset < len(g.data); offset += row {
			buf := make([]byte, row)
			_, err := g.Read(t.Context(), g.record, offset, buf)

			if whole := lost.covers(Range{offset, offset + row}); whole != (err == nil) || whole && !bytes.Equal(buf, g.data[offset:][:row]) {
				t.Fatalf("at %d with %v lost: wrong bytes, or the error %v", offset, lost.report.Lost, err)
			}
		}
	}
}

func TestManySmallReadsShareOneSalvage(t *testing.T) {
	g := newRig(t, usual, mib)
	g.editAll(func(_ int, shard []byte) { g.eachBlock(shard, g.flip) })

	share := g.traffic(func() {
		var readers sync.WaitGroup

		for offset := 0; offset < mib; offset += mib / 8 {
			readers.Go(func() {
				buf := make([]byte, 100)
				if _, err := g.Read(t.Context(), g.record, offset, buf); err != nil || !bytes.Equal(buf, g.data[offset:][:100]) {
					t.Errorf("at %d: wrong bytes, or the error %v", offset, err)
				}
			})
		}

		readers.Wait()
	})

	if share > 3 {
		t.Errorf("eight reads fetched %.2f times the segment", share)
	}
}

// BenchmarkSalvage reads a full segment that has the damage of each pattern.
func BenchmarkSalvage(b *testing.B) {
	for _, name := range []string{"the same rows of every chunk", "single bytes in nearly half of the blocks", "one byte in twenty"} {
		b.Run(name, func(b *testing.B) {
			g := newRig(b, usual, 32*mib)
			g.editAll(func(server int, shard []byte) { recoverable[name](g, server, shard) })

			for b.Loop() {
				g.restart()
				g.readAll()
			}
		})
	}
}

func TestACheckNeverFindsALostShardInAnOldBuffer(t *testing.T) {
	const tries = 8 // the pool may hand out another buffer

	for range tries {
		g := newRig(t, usual, 200*kib)
		g.checkFull()
		g.remove(0, 1, 2, 3)

		if lost := g.checkFull().Lost; !slices.Equal(lost, []Range{{0, len(g.data)}}) {
			t.Fatalf("without any shard, the lost bytes are %v", lost)
		}
	}
}
