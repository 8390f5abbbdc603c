package local

import (
	"errors"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// Segment returns a segment's live record.
func (s *Spool) Segment(id segment.ID) (record segment.Record, err error) {
	err = s.View(func(rows Rows) (err error) {
		record, err = rows.Segment(id)
		return err
	})
	return record, err
}

// EachSegment visits the live records in order of ID, holding no lock meanwhile.
func (s *Spool) EachSegment(after segment.ID, visit func(segment.Record) error) error {
	const recordsPerRead = 256

	for {
		var records []segment.Record
		err := s.View(func(rows Rows) error {
			return rows.Segments(after, func(record segment.Record) error {
				if records = append(records, record); len(records) == recordsPerRead {
					return ErrStop
				}
				return nil
			})
		})
		if err != nil || len(records) == 0 {
			return err
		}

		for _, record := range records {
			if err := visit(record); errors.Is(err, ErrStop) {
				return nil
			} else if err != nil {
				return err
			}
			after = record.ID
		}
	}
}

// IsCurrent reports whether a record still names the shards that the catalog
// does. Those of an outdated one are rightly gone.
func (s *Spool) IsCurrent(record segment.Record) bool {
	now, err := s.Segment(record.ID)
	return err == nil && now.SameShards(record)
}

// Segment returns a segment's committed record. It can be called inside an update.
func (x *Index) Segment(id segment.ID) (record segment.Record, err error) {
	stored, err := x.value(currentTable + catalog.SegmentKey(id))
	if err != nil {
		return record, err
	}

	_, value := unstamp(stored)
	err = record.UnmarshalBinary(value)
	return record, err
}
