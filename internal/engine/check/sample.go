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

// censusOf is that of the committed segments, for blocks of one row.
func censusOf(t *local.Tally) Census {
	return Census{Segments: t.Total.Segments, rows: t.Total.Rows, blocks: t.Total.Rows, DataBytes: t.Total.DataBytes, StoredBytes: t.StoredBytes}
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

// Sample is a fresh random choice of check blocks: over all segments alike, or of single rows in each.
type Sample struct {
	Census
	blockRows int
	count     int64
	sampler   *segment.Sampler
	// aimed is the confidence of a sample in each segment, and otherwise 0.
	aimed float64

	// short counts the blocks that a segment's end cuts off, by their rows.
	short map[int]int64
	// leastBlocks is the fewest blocks in which damage can cost data.
	leastBlocks int64
	// Over all segments, these are the least share of rows that is drawn, and the least chance of meeting such damage.
	leastShare, leastChance float64
}

func measure(spool *local.Spool, in evidence.Scope, blockRows int, aimed float64) (*Sample, error) {
	s := &Sample{blockRows: blockRows, aimed: aimed, short: make(map[int]int64), leastBlocks: math.MaxInt64, leastShare: 1, leastChance: 1}

	return s, spool.EachSegment(segment.ID{}, func(record segment.Record) error {
		if !in.Has(record.ID) {
			return nil
		}

		rows, least := record.Rows(), record.LeastDamage()
		s.Add(record, blockRows)
		s.leastBlocks = min(s.leastBlocks, int64((least+blockRows-1)/blockRows))
		if rows%blockRows != 0 {
			s.short[rows%blockRows]++
		}

		if aimed > 0 {
			count := int64(record.AimedRows(aimed))
			s.count += count
			s.leastShare = min(s.leastShare, float64(count)/float64(rows))
			s.leastChance = min(s.leastChance, segment.HitChance(int64(rows), count, int64(least)))
		}
		return nil
	})
}

// NewSample draws the number of check blocks that count returns for a sample that is not drawn yet.
func NewSample(spool *local.Spool, in evidence.Scope, blockRows int, count func(*Sample) int64) (*Sample, error) {
	s, err := measure(spool, in, blockRows, 0)
	s.count = min(count(s), s.blocks)
	s.sampler = segment.NewSampler(s.blocks, s.count)
	return s, err
}

// AimedRows draws enough single rows to meet the least damage that can cost data. Sketches cost the same for all rows.
func AimedRows(record segment.Record, confidence float64, sketched bool) []segment.Range {
	if sketched {
		return []segment.Range{{End: record.Rows()}}
	}
	return rowsOf(record, segment.NewSampler(int64(record.Rows()), int64(record.AimedRows(confidence))), 1)
}

// RowsOf returns the chosen rows of the next segment.
func (s *Sample) RowsOf(record segment.Record) []segment.Range {
	if s.aimed > 0 {
		return AimedRows(record, s.aimed, false)
	}
	return rowsOf(record, s.sampler, s.blockRows)
}

func rowsOf(record segment.Record, sampler *segment.Sampler, blockRows int) (rows []segment.Range) {
	for _, block := range sampler.Take(blocksOf(record, blockRows)) {
		start := int(block) * blockRows
		end := min(start+blockRows, record.Rows())

		if last := len(rows) - 1; last >= 0 && rows[last].End == start {
			rows[last].End = end
		} else {
			rows = append(rows, segment.Range{Start: start, End: end})
		}
	}
	return rows
}

// Chances are those of noticing damage, wherever it lies.
type Chances struct {
	// Wide damage is to a given share of a server's rows. Aimed damage is the least that can cost data.
	Wide, Aimed float64
}

func (s *Sample) chances(damage float64) Chances {
	switch {
	case s.count == s.blocks:
		return Chances{1, 1}
	case s.aimed > 0:
		return Chances{1 - math.Pow(1-s.leastShare, float64(segment.Damaged(s.rows, damage))), s.leastChance}
	default:
		return Chances{segment.HitChance(s.blocks, s.count, s.blocksHiding(damage)), segment.HitChance(s.blocks, s.count, s.leastBlocks)}
	}
}

// blocksHiding returns the fewest blocks that hold a share of the rows: the largest ones.
func (s *Sample) blocksHiding(damage float64) (blocks int64) {
	whole := s.blocks
	for _, count := range s.short {
		whole -= count
	}

	for size, rows := s.blockRows, segment.Damaged(s.rows, damage); size > 0 && rows > 0; size-- {
		have := s.short[size]
		if size == s.blockRows {
			have = whole
		}

		taken := min(have, (rows+int64(size)-1)/int64(size))
		blocks, rows = blocks+taken, rows-taken*int64(size)
	}
	return blocks
}

// planSample plans the sample that a Check asks for.
func (c Checker) planSample(in evidence.Scope, o Options, answering segment.ServerSet) (*Sample, error) {
	spool := c.Examiner.Spool
	blockRows := rowsIn(o.CheckBlock)

	switch {
	case o.Full || (o.Aimed && c.Examiner.Cluster.AreAgents(answering)):
		return NewSample(spool, in, 1, func(s *Sample) int64 { return s.blocks })
	case o.Aimed:
		return measure(spool, in, 1, o.Confidence)
	case o.Confidence != 0:
		return NewSample(spool, in, blockRows, func(s *Sample) int64 {
			return segment.SamplesFor(o.Confidence, min(o.Damage, float64(s.blocksHiding(o.Damage))/float64(max(s.blocks, 1))))
		})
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
	return NewSample(spool, in, blockRows, func(s *Sample) int64 { return int64(math.Ceil(o.Sample * float64(s.blocks))) })
}

// rowsIn rounds a check block's size up to whole rows, which is what tags cover.
func rowsIn(size int64) int {
	return int(max((min(size, segment.MaxSize)+integrity.BlockSize-1)/integrity.BlockSize, 1))
}
