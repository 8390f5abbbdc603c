package statuspage

import (
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
)

const (
	chartColumns = 48

	// leastHeight keeps a small value visible beside a large one, in percent.
	leastHeight = 3
)

// columnWidths are the periods that a column can stand for.
var columnWidths = []time.Duration{
	5 * time.Second, 30 * time.Second, 5 * time.Minute, 30 * time.Minute,
	2 * time.Hour, 12 * time.Hour, units.Day, 7 * units.Day, units.Month,
}

// chart is the checks of equal periods up to now, and the damage that they found.
type chart struct {
	Columns     []column // empty if nothing has been checked
	Width       string   // of a column
	MostRead    int64
	MostDamaged int64
	Ticks       []string // evenly spaced, from the first column's start to now
}

type column struct {
	Start                    time.Time
	Checks, Read, Damaged    int64
	ReadHeight, DamageHeight int64 // in percent
}

func newChart(events []archive.Event, now time.Time) chart {
	var checks []archive.Event

	oldest := now

	for _, event := range events {
		if event.Kind == "check" {
			checks = append(checks, event)
			if event.Time.Before(oldest) {
				oldest = event.Time
			}
		}
	}
	if checks == nil {
		return chart{}
	}

	width := columnWidth(now.Sub(oldest))
	start := now.Add(-width * chartColumns)

	c := chart{Columns: make([]column, chartColumns), Width: units.ExactDuration(width), Ticks: ticks(start, now)}

	for _, check := range checks {
		if check.Time.Before(start) {
			continue
		}

		col := &c.Columns[min(int(check.Time.Sub(start)/width), chartColumns-1)]
		col.Checks++
		col.Read += check.BytesRead
		// Checks in a row find the same damage until it is repaired.
		col.Damaged = max(col.Damaged, check.Damaged)

		c.MostRead, c.MostDamaged = max(c.MostRead, col.Read), max(c.MostDamaged, col.Damaged)
	}

	for i := range c.Columns {
		col := &c.Columns[i]
		col.Start = start.Add(width * time.Duration(i))
		col.ReadHeight, col.DamageHeight = height(col.Read, c.MostRead), height(col.Damaged, c.MostDamaged)
	}

	return c
}

// columnWidth returns the shortest period with which the chart covers span.
func columnWidth(span time.Duration) time.Duration {
	for _, width := range columnWidths {
		if span < width*chartColumns {
			return width
		}
	}

	return columnWidths[len(columnWidths)-1]
}

func ticks(start, now time.Time) []string {
	const intervals = 4

	layout := "15:04"

	switch span := now.Sub(start); {
	case span > 7*units.Day:
		layout = "2 Jan"
	case span >= units.Day:
		layout = "Mon 15:04"
	}

	var labels []string
	for i := range time.Duration(intervals) {
		labels = append(labels, start.Add(now.Sub(start)/intervals*i).Format(layout))
	}

	return append(labels, "now")
}

func height(value, most int64) int64 {
	if value == 0 {
		return 0
	}

	return max(leastHeight, value*100/most)
}
