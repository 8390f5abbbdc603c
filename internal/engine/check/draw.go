package check

import (
	"cmp"
	"math/rand/v2"

	"github.com/fmsrfs/fmsrfs/internal/engine/evidence"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	// Up to this many segments are all read from the index. Of more, neighbours stand for the rest, since IDs are random.
	countedSegments = 4096
	neighbours      = 16
)

// DrawRows visits some segments with a fresh random choice of count single rows in all. Its
// cost does not grow with the archive.
func DrawRows(c evidence.Comparer, count int64, visit func(segment.Record, []segment.Range) error) error {
	spool := c.Spool
	tally, err := c.Index.Tally()
	if err != nil {
		return err
	}

	if tally.Total.Segments <= int64(cmp.Or(c.Listed, countedSegments)) {
		sample, err := NewSample(spool, evidence.Scope{}, 1, func(*Sample) int64 { return count })
		if err != nil {
			return err
		}

		return spool.EachSegment(segment.ID{}, func(record segment.Record) error {
			if rows := sample.RowsOf(record); len(rows) > 0 {
				return visit(record, rows)
			}
			return nil
		})
	}

	for range count {
		record, row, err := drawRow(spool)
		if err == nil && record.Size > 0 {
			err = visit(record, []segment.Range{{Start: row, End: row + 1}})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// drawRow picks among the rows of the segments that follow a random ID.
func drawRow(spool *local.Spool) (chosen segment.Record, row int, err error) {
	seen, rows := 0, 0

	weigh := func(record segment.Record) error {
		seen, rows = seen+1, rows+record.Rows()
		if drawn := rand.IntN(rows); drawn < record.Rows() {
			chosen, row = record, drawn
		}

		if seen == neighbours {
			return local.ErrStop
		}
		return nil
	}

	err = spool.View(func(rows local.Rows) error {
		if err := rows.Segments(segment.NewID(), weigh); err != nil || seen == neighbours {
			return err
		}
		return rows.Segments(segment.ID{}, weigh)
	})
	return chosen, row, err
}
