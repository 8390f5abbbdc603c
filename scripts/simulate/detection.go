package main

import (
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	// The samples are drawn from an archive of this many segments.
	archiveSegments = 32
	segmentSize     = 32 << 20
	// tolerance is how many standard deviations a rate may be off the formula.
	tolerance = 5
)

// simulateDetection compares how often the sampler meets damage with the formula
// of Wang et al., "Toward Secure and Dependable Storage Services in Cloud Computing".
func simulateDetection(s settings, random *rand.Rand, out io.Writer) error {
	rows := segment.Record{Params: s.params(), Size: segmentSize}.Rows()
	total := archiveSegments * rows
	count := int(math.Ceil(s.damage * float64(total)))

	formula := segment.DetectionProbability(int64(total), int64(s.samples), s.damage)
	fmt.Fprintf(out, "detection: %d samples of %d rows, %d of them damaged; the formula gives %.4f\n", s.samples, total, count, formula)

	scattered, tail := make([]bool, total), make([]bool, total)
	for i, row := range random.Perm(total)[:count] {
		scattered[row], tail[total-1-i] = true, true
	}

	for _, pattern := range []struct {
		name    string
		damaged []bool
	}{{"scattered", scattered}, {"at the end", tail}} {
		rate := detectionRate(s, pattern.damaged, rows)
		fmt.Fprintf(out, "  %-10s  %.4f of %d checks\n", pattern.name, rate, s.trials)

		if math.Abs(rate-formula) > tolerance*math.Sqrt(formula*(1-formula)/float64(s.trials))+1/float64(s.trials) {
			return fmt.Errorf("the detection rate %.4f is not the formula's %.4f", rate, formula)
		}
	}

	return nil
}

// detectionRate samples segment by segment, as a check of an archive does.
func detectionRate(s settings, damaged []bool, rows int) float64 {
	found := 0

	for range s.trials {
		sampler := segment.NewSampler(int64(len(damaged)), int64(s.samples))

		for part := range slices.Chunk(damaged, rows) {
			if slices.ContainsFunc(sampler.Take(int64(rows)), func(row int64) bool { return part[row] }) {
				found++
				break
			}
		}
	}

	return float64(found) / float64(s.trials)
}
