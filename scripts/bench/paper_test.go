//go:build linux

package bench

import (
	"bytes"
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

// This repeats figures 5 to 8 of Chen and Lee, "Enabling Data Integrity Protection
// in Regenerating-Coding-Based Cloud Storage", with a file as one segment. Each
// operation is timed on Swift, on stores in memory, and as its bare matrix product.
// Coding is the last, protection what memory adds to it, and transfer the rest.

func must(b *testing.B, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

// memory is a server without transfer, except for the one copy that a read makes.
type memory struct {
	cloudio.Store
	objects sync.Map
	keep    *bool
}

func (m *memory) Put(_ context.Context, name string, data []byte) error {
	if *m.keep {
		m.objects.Store(name, bytes.Clone(data))
	}
	return nil
}

func (m *memory) Get(_ context.Context, name string, offset int64, buf []byte) (int, error) {
	data, found := m.objects.Load(name)
	if !found {
		return 0, cloudio.ErrMissing
	}
	return copy(buf, data.([]byte)[offset:]), nil
}

// site is n servers that hold one file.
type site struct {
	*segment.Cluster
	stores []cloudio.Store
	record segment.Record
}

type experiment struct {
	b             *testing.B
	data          []byte
	params        segment.Params
	swift, memory site
}

func newExperiment(b *testing.B, size int, edit func(*segment.Params)) *experiment {
	e := &experiment{b: b, data: testenv.Bytes(1, size), params: segment.DefaultParams(coding.FMSR, 4, 2)}
	edit(&e.params)

	keep := true
	for range e.params.Servers {
		store, err := dial.Open(testenv.SwiftURL(b), dial.Options{})
		must(b, err)
		must(b, store.Create(b.Context()))
		e.swift.stores, e.memory.stores = append(e.swift.stores, store), append(e.memory.stores, &memory{keep: &keep})
	}

	for _, s := range []*site{&e.swift, &e.memory} {
		s.Cluster = segment.NewCluster(integrity.NewMasterKey().Audit(), s.stores)
		s.record = e.upload(s)
	}
	keep = false
	e.download(&e.swift, make([]byte, size), true)
	return e
}

func (e *experiment) close() {
	for _, store := range e.swift.stores {
		var names []string
		must(e.b, store.List(e.b.Context(), "", func(o cloudio.Object) error { names = append(names, o.Name); return nil }))
		for _, name := range names {
			must(e.b, store.Delete(e.b.Context(), name))
		}
		must(e.b, store.Close())
	}
}

func (e *experiment) upload(s *site) segment.Record {
	record, err := s.Upload(e.b.Context(), segment.NewID(), e.params, e.data)
	must(e.b, err)
	return record
}

func (e *experiment) download(s *site, buf []byte, verify bool) {
	_, err := s.Read(e.b.Context(), s.record, 0, buf)
	if must(e.b, err); verify && !bytes.Equal(buf, e.data) {
		e.b.Fatal("wrong bytes")
	}
}

func medianTime(work func()) float64 {
	var times []float64
	for range 2*rounds - 1 {
		start := time.Now()
		work()
		times = append(times, time.Since(start).Seconds())
	}
	return median(times)
}

// product times a matrix of this shape on the file's chunks, on all cores.
func (e *experiment) product(outputs, inputs int) float64 {
	if outputs == 0 {
		return 0
	}

	row, workers := e.params.RowSize(), runtime.GOMAXPROCS(0)
	matrix := coding.RandomMatrix(outputs, inputs, rand.New(rand.NewPCG(1, 1)))

	return medianTime(func() {
		var group sync.WaitGroup
		for worker := range workers {
			group.Go(func() {
				kernel, out := coding.NewKernel(matrix), coding.NewMatrix(outputs, integrity.BlockSize)
				for start := worker * row; start+row <= len(e.data); start += workers * row {
					kernel.Apply(out, slices.Collect(slices.Chunk(e.data[start:][:inputs*integrity.BlockSize], integrity.BlockSize)))
				}
			})
		}
		group.Wait()
	})
}

// split times an operation whose coding is a matrix of the given shape.
func (e *experiment) split(label string, outputs, inputs int, operation func(*site)) bar {
	coded := e.product(outputs, inputs)
	computed := max(medianTime(func() { operation(&e.memory) }), coded)
	whole := max(medianTime(func() { operation(&e.swift) }), computed)
	return bar{label, [...]float64{coded, computed - coded, whole - computed}}
}

func (e *experiment) shape() coding.Shape {
	return coding.Shape{Kind: e.params.Code, Servers: e.params.Servers, Need: e.params.Need}
}

func (e *experiment) timeUpload(label string) bar {
	return e.split(label, e.shape().Chunks(), e.shape().Natives(), func(s *site) { e.upload(s) })
}

func (e *experiment) timeDownload(label string) bar {
	buf := make([]byte, len(e.data))
	return e.split(label, e.shape().Natives(), e.shape().Natives(), func(s *site) { e.download(s, buf, false) })
}

func (e *experiment) timeRepair(label string) bar {
	return e.split(label, e.shape().PerServer(), e.params.Servers-1, func(s *site) {
		_, _, err := s.Repair(e.b.Context(), s.record, segment.ServerSet(0).With(1))
		must(e.b, err)
	})
}

func (e *experiment) timeCheck(label string, block int, share float64) bar {
	return e.split(label, 0, 0, func(s *site) {
		length := block / integrity.BlockSize
		blocks := int64(s.record.Rows() / length)

		var rows []segment.Range
		for _, i := range segment.NewSampler(blocks, int64(math.Ceil(share*float64(blocks)))).Take(blocks) {
			rows = append(rows, segment.Range{Start: int(i) * length, End: int(i+1) * length})
		}

		report, err := s.Check(e.b.Context(), s.record, rows, nil)
		if must(e.b, err); report.Missing|report.Corrupt|report.Unreachable != 0 {
			e.b.Fatal(report.Causes)
		}
	})
}

func BenchmarkPaper(b *testing.B) {
	const file = 100 * mib
	uploads, downloads, repairs := []bar{{label: "Upload, by file size"}}, []bar{{label: "Download"}}, []bar{{label: "Repair"}}
	var checks []bar
	var tokens string

	for _, size := range []int{mib, 10 * mib, 50 * mib, file} {
		e, label := newExperiment(b, size, func(*segment.Params) {}), fmt.Sprint(size/mib, " MiB")
		uploads, downloads, repairs = append(uploads, e.timeUpload(label)), append(downloads, e.timeDownload(label)), append(repairs, e.timeRepair(label))

		if size == file {
			checks = e.checks()
			each := medianTime(func() { segment.NewTokens(e.params, e.data) }) / float64(e.params.Tokens)
			tokens = fmt.Sprintf("Precomputing a token, which covers all servers, takes %.0f µs.", each*1e6)
		}
		e.close()
	}

	vary := func(heading, format string, values [][2]int, edit func(*segment.Params, [2]int)) {
		uploads = append(uploads, bar{label: heading})
		for _, v := range values {
			e := newExperiment(b, file, func(p *segment.Params) { edit(p, v) })
			uploads = append(uploads, e.timeUpload(fmt.Sprintf(format, v[0], v[1])))
			e.close()
		}
	}
	vary("Upload, by (n,k)", "(%d,%d)", [][2]int{{6, 4}, {8, 6}, {12, 10}}, func(p *segment.Params, v [2]int) { p.Servers, p.Need = v[0], v[1] })
	vary("Upload, by (n′,k′)", "(%d,%d)", [][2]int{{105, 100}, {255, 243}, {255, 232}}, func(p *segment.Params, v [2]int) { p.AECCTotal, p.AECCData = v[0], v[1] })
	vary("Upload, by PRP block", "%[1]d bytes", [][2]int{{16}, {64}, {1024}, {4096}}, func(p *segment.Params, v [2]int) { p.PermutationBlock = v[0] })

	bars := slices.Concat(uploads, checks, downloads, repairs)
	printSplits(bars)
	fmt.Printf("\n%s\n\n", tokens)
	drawChart(b, "performance-paper", [...]string{"coding", "protection", "transfer"}, bars)
}

func (e *experiment) checks() []bar {
	bars := []bar{{label: "Check of 1%, by check block"}}
	for _, block := range []int{4, 16, 64, 256} {
		bars = append(bars, e.timeCheck(fmt.Sprint(block, " KiB"), block<<10, 0.01))
	}

	bars = append(bars, bar{label: "Check in 256 KiB, by share"})
	for _, percent := range []float64{5, 10, 25, 100} {
		bars = append(bars, e.timeCheck(fmt.Sprint(percent, "%"), 256<<10, percent/100))
	}
	return bars
}

func printSplits(bars []bar) {
	fmt.Print("\n| operation | coding | protection | transfer | protection's share |\n| --- | --- | --- | --- | --- |\n")

	for _, row := range bars {
		if p := row.parts; row.total() == 0 {
			fmt.Printf("| **%s** | | | | |\n", row.label)
		} else {
			fmt.Printf("| %s | %.1f ms | %.1f ms | %.0f ms | %.1f%% |\n", row.label, p[0]*1e3, p[1]*1e3, p[2]*1e3, 100*p[1]/row.total())
		}
	}
}
