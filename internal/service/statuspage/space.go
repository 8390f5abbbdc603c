package statuspage

import (
	"slices"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
)

// spaceChart is the archive's data at some snapshots, and now.
type spaceChart struct {
	Columns []spaceColumn
	Most    int64
}

type spaceColumn struct {
	Time          time.Time
	Bytes, Height int64
}

func newSpaceChart(status archive.Status, now time.Time) (c spaceChart) {
	for _, s := range append(slices.Clone(status.Growth), archive.Snapshot{Time: now, DataBytes: status.DataBytes}) {
		c.Columns, c.Most = append(c.Columns, spaceColumn{Time: s.Time.Local(), Bytes: s.DataBytes}), max(c.Most, s.DataBytes)
	}

	for i := range c.Columns {
		c.Columns[i].Height = height(c.Columns[i].Bytes, c.Most)
	}
	return c
}
