package check

import (
	"math"

	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/engine/evidence"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// What a check is sized for, unless it is told.
const (
	DefaultConfidence = 0.99
	DefaultDamage     = 0.01
)

// Census counts what is in a scope.
type Census struct {
	Segments, rows, blocks int64
	DataBytes, StoredBytes int64
}

// Count takes the census of a scope, for check blocks of some rows.
func Count(spool *local.Spool, in evidence.Scope, blockRows int) (c Census, err error) {
	err = spool.EachSegment(segment.ID{}, func(record segment.Record) error {
		if in.Has(record.ID) {
			c.Add(record, blockRows)
		}
		return nil
	})
	return c, err
}

// Add counts one more segment.
func (c *Census) Add(record segment.Record, blockRows int) {
	c.Segments++
	c.rows += int64(record.Rows())
	c.blocks += blocksOf(record, blockRows)
	c.DataBytes += int64(record.Size)
	c.StoredBytes += record.ShardSize() * int64(record.Params.Servers)
}

func blocksOf(record segment.Record, blockRows int) int64 {
	return int64((record.Rows() + blockRows - 1) / blockRows)
}

// Sample is a fresh random choice of check blocks, over all segments alike.
type Sample struct {
	Census
	blockRows int
	count     int64
	sampler   *segment.Sampler
}

// NewSample draws the number of check blocks that count returns for their total.
func NewSample(spool *local.Spool, in evidence.Scope, blockRows int, count func(blocks int64) int64) (*Sample, error) {
	c, err := Count(spool, in, blockRows)
	s := &Sample{Census: c, blockRows: blockRows, count: min(count(c.blocks), c.blocks)}
	s.sampler = segment.NewSampler(c.blocks, s.count)
	return s, err
}

// RowsOf returns the chosen rows of the next segment.
func (s *Sample) RowsOf(record segment.Record) (rows []segment.Range) {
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

func (s *Sample) detection(damage float64) float64 {
	if s.count == s.blocks {
		return 1
	}
	return segment.DetectionProbability(s.blocks, s.count, damage)
}

// planSample plans the sample that a Check asks for.
func (c Checker) planSample(in evidence.Scope, o Options) (*Sample, error) {
	spool := c.Examiner.Spool
	blockRows := rowsIn(o.CheckBlock)

	switch {
	case o.Full:
		return NewSample(spool, in, 1, func(blocks int64) int64 { return blocks })
	case o.Confidence != 0:
		return NewSample(spool, in, blockRows, func(int64) int64 { return segment.SamplesFor(o.Confidence, o.Damage) })
	}

	// Large check blocks save requests, but a small archive has too few of them
	// for a sample to mean much. So they grow with the archive.
	if o.CheckBlock == 0 {
		all, err := Count(spool, in, 1)
		if err != nil {
			return nil, err
		}
		affordable := int64(o.Sample*float64(all.rows)) / segment.SamplesFor(DefaultConfidence, DefaultDamage)
		blockRows = int(min(max(affordable, 1), int64(rowsIn(c.MaxBlock))))
	}
	return NewSample(spool, in, blockRows, func(blocks int64) int64 { return int64(math.Ceil(o.Sample * float64(blocks))) })
}

// rowsIn rounds a check block's size up to whole rows, which is what tags cover.
func rowsIn(size int64) int {
	return int(max((min(size, segment.MaxSize)+integrity.BlockSize-1)/integrity.BlockSize, 1))
}
