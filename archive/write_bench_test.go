package archive

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	_ "github.com/fmsrfs/fmsrfs/internal/testing/oldcpu" // for runs without AVX-512
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

// sink takes objects and does nothing, which leaves only the computation.
type sink struct{ cloudio.Store }

func (sink) Put(context.Context, string, []byte) error { return nil }

// BenchmarkWrite times all the computation of a write at (4,2): cutting, naming,
// sealing, tokens, coding and protection. It reports that as a multiple of one
// AES-GCM pass over the stored bytes. Every core does the same work in both.
func BenchmarkWrite(b *testing.B) {
	master, data := integrity.NewMasterKey(), testenv.Bytes(1, 32*mib)
	sealer, err := blob.NewSealer(master)
	must(b, err)
	cluster := segment.NewCluster(master.Audit(), []cloudio.Store{sink{}, sink{}, sink{}, sink{}})
	params := segment.DefaultParams(coding.FMSR, 4, 2)

	block, err := aes.NewCipher(master[:])
	must(b, err)
	gcm, err := cipher.NewGCM(block)
	must(b, err)

	buffers := make([][]byte, runtime.GOMAXPROCS(0))
	for i := range buffers {
		buffers[i] = make([]byte, 3*len(data))
	}
	onAllCores := func(work func(buffer []byte)) time.Duration {
		start := time.Now()
		var group sync.WaitGroup
		for _, buffer := range buffers {
			group.Go(func() { work(buffer) })
		}
		group.Wait()
		return time.Since(start)
	}

	write := func(buffer []byte) (stored int64) {
		packed := buffer[:0]
		for rest := data; len(rest) > 0; {
			content := rest[:sealer.Cut(rest, true)]
			sealed := sealer.Seal(packed[len(packed):], sealer.Name(content), content)
			packed, rest = packed[:len(packed)+len(sealed)], rest[len(content):]
		}

		segment.NewTokens(params, packed)
		record, err := cluster.Upload(b.Context(), segment.NewID(), params, packed)
		if err != nil {
			b.Error(err)
		}
		return record.ShardSize() * int64(params.Servers)
	}
	stored := write(buffers[0])

	var writing, encrypting time.Duration
	for b.Loop() {
		writing += onAllCores(func(buffer []byte) { write(buffer) })
		encrypting += onAllCores(func(buffer []byte) { gcm.Seal(buffer[:0], make([]byte, gcm.NonceSize()), buffer[:stored], nil) })
	}

	b.ReportMetric(writing.Seconds()/encrypting.Seconds(), "x-AES-GCM")
	b.ReportMetric(writing.Seconds()/float64(b.N*len(buffers)*len(data))*(1<<30), "s/GiB")
}
