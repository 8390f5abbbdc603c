package archive

import (
	"errors"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

func (a *Archive) segment(id segment.ID) (record segment.Record, err error) {
	err = a.spool.View(func(rows cache.Rows) (err error) {
		record, err = rows.Segment(id)
		return err
	})
	return record, err
}

// eachSegment visits the live records in order of ID, holding no lock meanwhile.
func (a *Archive) eachSegment(after segment.ID, visit func(segment.Record) error) error {
	const recordsPerRead = 256

	for {
		var records []segment.Record
		err := a.spool.View(func(rows cache.Rows) error {
			return rows.Segments(after, func(record segment.Record) error {
				if records = append(records, record); len(records) == recordsPerRead {
					return cache.ErrStop
				}
				return nil
			})
		})
		if err != nil || len(records) == 0 {
			return err
		}

		for _, record := range records {
			if err := visit(record); errors.Is(err, cache.ErrStop) {
				return nil
			} else if err != nil {
				return err
			}
			after = record.ID
		}
	}
}

// isCurrent reports whether a record still names the shards that the catalog
// does. Those of an outdated one are rightly gone.
func (a *Archive) isCurrent(record segment.Record) bool {
	now, err := a.segment(record.ID)
	if err != nil {
		return false
	}

	for server := range record.Params.Servers {
		if now.ShardName(server) != record.ShardName(server) {
			return false
		}
	}
	return true
}

func (a *Archive) isPendingOrStored(id segment.ID) bool {
	if a.spool.Holds(id) {
		return true
	}
	_, err := a.segment(id)
	return err == nil
}
