package segment

import (
	"bytes"
	"context"
	"crypto/aes"
	"crypto/cipher"
	"errors"
	"fmt"
	"testing"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func TestSizesAroundEveryBoundary(t *testing.T) {
	for _, p := range []Params{usual, DefaultParams(coding.RS, 3, 2)} {
		g := newServers(t, p.Servers)
		row := p.RowSize()

		// Seven rows take a second stripe, and 25 fill four exactly.
		for _, boundary := range []int{1, 256, integrity.BlockSize, row, 2 * row, 6 * row, 25 * row, 64 * row} {
			for size := boundary - 1; size <= boundary+1; size++ {
				g.upload(p, size)
				g.read(size/2, size-size/2)

				g.remove(0)
				g.repair(setOf(0))
				g.expectHealthy()
			}
		}
	}
}

func TestExtremeShapesAndSettings(t *testing.T) {
	settings := []Params{
		{Code: coding.FMSR, Servers: 4, Need: 2, AECCTotal: 2, AECCData: 1, PermutationBlock: 4096},
		{Code: coding.FMSR, Servers: 4, Need: 2, AECCTotal: 255, AECCData: 200, PermutationBlock: 16, Tokens: 1},
	}

	for _, size := range [][2]int{{2, 1}, {3, 1}, {5, 4}, {7, 3}, {16, 1}, {16, 8}, {16, 14}, {16, 15}} {
		settings = append(settings, DefaultParams(coding.FMSR, size[0], size[1]), DefaultParams(coding.RS, size[0], size[1]))
	}

	for _, p := range settings {
		t.Run(fmt.Sprint(p), func(t *testing.T) {
			g := newRig(t, p, 2*p.RowSize()+5)

			lost := g.random.IntN(p.Servers)
			g.remove(lost)
			g.repair(setOf(lost))
			g.expectHealthy()

			g.remove(g.random.Perm(p.Servers)[:p.Servers-p.Need]...)
			g.readAll()
		})
	}
}

func TestStoredSize(t *testing.T) {
	for _, size := range []int{2 * mib, 32*mib - 1} {
		g := newRig(t, usual, size)

		stored := g.meter.Usage().BytesWritten
		if ratio := float64(stored) / float64(size); ratio > 2.25 || stored != 4*g.record.ShardSize() {
			t.Errorf("%d bytes take %.4f times that", size, ratio)
		}
	}

	for size := 3 * mib; size < 33*mib; size += usual.RowSize() {
		if r := (Record{Params: usual, Size: size + 1}); float64(4*r.ShardSize()) > 2.25*float64(r.Size) {
			t.Fatalf("%d bytes take %d on each server", r.Size, r.ShardSize())
		}
	}
}

func TestNoContentAppearsOnAServer(t *testing.T) {
	g := newServers(t, 4)
	phrase := []byte("sixteen secrets!")

	var err error

	g.record, err = g.Upload(t.Context(), NewID(), DefaultParams(coding.RS, 4, 2), bytes.Repeat(phrase, 4*kib))
	must(t, err)

	seen := map[[16]byte]bool{[16]byte(phrase): true, {}: true}

	for server := range 4 {
		for rest := g.shard(server)[g.record.headerSize():]; len(rest) > 0; rest = rest[16:] {
			if seen[[16]byte(rest)] {
				t.Fatalf("server %d holds content, zeros or a repetition", server+1)
			}

			seen[[16]byte(rest)] = true
		}
	}
}

func TestUploadNeedsOneServerMoreThanK(t *testing.T) {
	g := newServers(t, 4)
	g.faults[1].Before(faults.Fail(faults.ErrInjected))
	g.upload(usual, 100*kib)

	g.faults[1].Heal()
	g.expect(g.readAll(), Report{})
	g.expect(g.checkFull(), Report{Missing: setOf(1)})

	g.repair(g.record.Missing)
	g.expectHealthy()

	g.faults[0].Before(faults.Fail(faults.ErrInjected))
	g.faults[3].Before(faults.Fail(cloudio.ErrDenied))

	_, err := g.Upload(t.Context(), NewID(), usual, g.data)
	if !errors.Is(err, ErrTooFewServers) || !errors.Is(err, faults.ErrInjected) || !errors.Is(err, cloudio.ErrDenied) {
		t.Errorf("got %v", err)
	}
}

func TestBadParamsAreRefused(t *testing.T) {
	g := newServers(t, 4)

	for i, change := range []func(*Params){
		func(p *Params) { p.Need = 4 },
		func(p *Params) { p.Servers = 5 },
		func(p *Params) { p.AECCTotal = 100 },
		func(p *Params) { p.AECCTotal, p.AECCData = 256, 200 },
		func(p *Params) { p.AECCData = 0 },
		func(p *Params) { p.PermutationBlock = 100 },
		func(p *Params) { p.PermutationBlock = 8192 },
		func(p *Params) { p.Tokens = -1 },
	} {
		p := usual
		change(&p)

		if _, err := g.Upload(t.Context(), NewID(), p, nil); err == nil || g.meter.Usage().Requests > 0 {
			t.Errorf("case %d: got %v", i, err)
		}
	}
}

type discard struct{ cloudio.Store }

func (discard) Put(context.Context, string, []byte) error { return nil }

// BenchmarkWrite has all of an upload's computation, its tokens alone, and for
// comparison one AES-GCM pass over as many bytes as it stores, on the same cores.
func BenchmarkWrite(b *testing.B) {
	data := testenv.Bytes(1, 32*mib)

	run := func(name string, work func()) {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(int64(len(data)))

			for b.Loop() {
				work()
			}
		})
	}

	for _, p := range []Params{usual, DefaultParams(coding.FMSR, 12, 10)} {
		stores := make([]cloudio.Store, p.Servers)
		for server := range stores {
			stores[server] = discard{}
		}

		cluster := NewCluster(integrity.AuditKey{}, stores)

		run(fmt.Sprintf("upload/%d,%d", p.Servers, p.Need), func() {
			_, err := cluster.Upload(b.Context(), NewID(), p, data)
			must(b, err)
		})
		run(fmt.Sprintf("tokens/%d,%d", p.Servers, p.Need), func() { NewTokens(p, data) })
	}

	block, _ := aes.NewCipher(make([]byte, 32))
	gcm, _ := cipher.NewGCM(block)
	stored := make([]byte, 4*Record{Params: usual, Size: len(data)}.ShardSize())

	run("aes-gcm/4,2", func() {
		onAllCores(Range{0, len(stored) / integrity.SealedSize}, func(blocks Range) {
			nonce := make([]byte, gcm.NonceSize())

			for i := blocks.Start; i < blocks.End; i++ {
				sealed := stored[i*integrity.SealedSize:]
				gcm.Seal(sealed[:0], nonce, sealed[:integrity.BlockSize], nil)
			}
		})
	})
}
