package archive

import (
	"math"

	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	defaultConfidence = 0.99
	defaultDamage     = 0.01
)

// scope is the segments that a check is about.
type scope func(segment.ID) bool

func everySegment(segment.ID) bool { return true }

// census counts what is in a scope.
type census struct {
	segments, rows, blocks int64
	dataBytes, storedBytes int64
}

func (a *Archive) census(in scope, blockRows int) (c census, err error) {
	err = a.eachSegment(segment.ID{}, func(record segment.Record) error {
		if in(record.ID) {
			c.add(record, blockRows)
		}
		return nil
	})
	return c, err
}

func (c *census) add(record segment.Record, blockRows int) {
	c.segments++
	c.rows += int64(record.Rows())
	c.blocks += blocksOf(record, blockRows)
	c.dataBytes += int64(record.Size)
	c.storedBytes += record.ShardSize() * int64(record.Params.Servers)
}

func blocksOf(record segment.Record, blockRows int) int64 {
	return int64((record.Rows() + blockRows - 1) / blockRows)
}

// sample is a fresh random choice of check blocks, over all segments alike.
type sample struct {
	census
	blockRows int
	count     int64
	sampler   *segment.Sampler
}

// newSample draws the number of check blocks that count returns for their total.
func (a *Archive) newSample(in scope, blockRows int, count func(blocks int64) int64) (*sample, error) {
	c, err := a.census(in, blockRows)
	s := &sample{census: c, blockRows: blockRows, count: min(count(c.blocks), c.blocks)}
	s.sampler = segment.NewSampler(c.blocks, s.count)
	return s, err
}

// rowsOf returns the chosen rows of the next segment.
func (s *sample) rowsOf(record segment.Record) (rows []segment.Range) {
	for _, block := range s.sampler.Take(blocksOf(record, s.blockRows)) {
		start := int(block) * s.blockRows
		end := min(start+s.blockRows, record.Rows())

		if last := len(rows) - 1; last >= 0 && rows[last].End == start {
			rows[last].End = end
		} else {
			rows = append(rows, segment.Range{Start: start, End: end})
		}
	}
	return rows
}

func (s *sample) detection(damage float64) float64 {
	if s.count == s.blocks {
		return 1
	}
	return segment.DetectionProbability(s.blocks, s.count, damage)
}

// checkSample plans the sample that a Check asks for.
func (a *Archive) checkSample(in scope, o CheckOptions) (*sample, error) {
	blockRows := rowsIn(o.CheckBlock)

	switch {
	case o.Full:
		return a.newSample(in, 1, func(blocks int64) int64 { return blocks })
	case o.Confidence != 0:
		return a.newSample(in, blockRows, func(int64) int64 { return segment.SamplesFor(o.Confidence, o.Damage) })
	}

	// Large check blocks save requests, but a small archive has too few of them
	// for a sample to mean much. So they grow with the archive.
	if o.CheckBlock == 0 {
		c, err := a.census(in, 1)
		if err != nil {
			return nil, err
		}
		affordable := int64(o.Sample*float64(c.rows)) / segment.SamplesFor(defaultConfidence, defaultDamage)
		blockRows = int(min(max(affordable, 1), int64(rowsIn(a.settings.Check.Block))))
	}
	return a.newSample(in, blockRows, func(blocks int64) int64 { return int64(math.Ceil(o.Sample * float64(blocks))) })
}

// rowsIn rounds a check block's size up to whole rows, which is what tags cover.
func rowsIn(size int64) int {
	return int(max((min(size, segment.MaxSize)+integrity.BlockSize-1)/integrity.BlockSize, 1))
}
