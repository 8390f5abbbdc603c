package segment

import (
	"math"
	"slices"
	"testing"
)

func TestSamplerIsExactOrderedAndUniform(t *testing.T) {
	const total, count, trials = 50, 10, 20_000

	var hits [total]int

	for range trials {
		sampler := NewSampler(total, count)

		var all []int64

		for start := int64(0); start < total; start += 7 {
			for _, offset := range sampler.Take(7) {
				all = append(all, start+offset)
				hits[start+offset]++
			}
		}

		if !slices.IsSorted(all) || len(slices.Compact(all)) != count {
			t.Fatalf("drew %v", all)
		}
	}

	for position, n := range hits {
		if n < 3600 || n > 4400 { // seven standard deviations
			t.Errorf("position %d was drawn %d times, not about 4000", position, n)
		}
	}

	if all := NewSampler(3, math.MaxInt64).Take(5); !slices.Equal(all, []int64{0, 1, 2}) {
		t.Errorf("drawing more than there are gave %v", all)
	}
}

func TestDetectionFormulas(t *testing.T) {
	for _, c := range []struct {
		total, count int64
		damage, want float64
	}{
		{100, 10, 0.01, 0.1},
		{10, 2, 0.2, 1 - 8.0/10*7/9},
		{100, 1, 0.07, 0.07},
		{5, 5, 0.01, 1},
		{100, 0, 0.5, 0},
		{1 << 40, 460, 0.01, 1 - math.Pow(0.99, 460)},
		{1 << 40, 1 << 30, 0.01, 1},
	} {
		if got := DetectionProbability(c.total, c.count, c.damage); math.Abs(got-c.want) > 1e-9 {
			t.Errorf("%+v: got %v", c, got)
		}
	}

	if few, all := SamplesFor(0.99, 0.01), SamplesFor(1, 0.01); few != 459 || all != math.MaxInt64 {
		t.Errorf("got %d and %d", few, all)
	}
}

func TestASparseSampleIsDistinctAndEven(t *testing.T) {
	const total, count, piece, rounds = 640, 10, 64, 6400

	hits := make([]int, total)

	for range rounds {
		var chosen []int64

		sampler := NewSampler(total, count)
		for start := int64(0); start < total; start += piece {
			for _, offset := range sampler.Take(piece) {
				chosen = append(chosen, start+offset)
				hits[start+offset]++
			}
		}

		if !slices.IsSorted(chosen) || len(slices.Compact(chosen)) != count {
			t.Fatalf("drew %v", chosen)
		}
	}

	// 100 each, give or take 10.
	if slices.Min(hits) < 35 || slices.Max(hits) > 180 {
		t.Errorf("a position was drawn from %d to %d times", slices.Min(hits), slices.Max(hits))
	}
}
