package gc

import (
	"time"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
)

// maxSilence is the longest time without a commit that gc believes. A longer one
// looks just like a clock that has jumped.
const maxSilence = 365 * 24 * time.Hour

// stopwatch measures the time that has passed along the log, whose dates come from
// clocks that may have been wrong. In doubt it measures too little.
type stopwatch struct {
	now     time.Time
	last    time.Time // the latest date that it has believed
	elapsed time.Duration
}

// advance reports whether it believes the next date: not if that lies in the future,
// or before an earlier one.
func (w *stopwatch) advance(date time.Time) bool {
	if date.After(w.now) || date.Before(w.last) {
		return false
	}

	if step := date.Sub(w.last); step <= maxSilence {
		w.elapsed += step
	}
	w.last = date
	return true
}

// lastCommitBefore returns the number of the last commit that is surely as old as
// age, or 0 if there is none.
func lastCommitBefore(rows local.Rows, now time.Time, age time.Duration) (number uint64, err error) {
	whole := stopwatch{now: now}
	err = rows.RecentPoints(func(p catalog.Point) error {
		whole.advance(p.Time)
		return nil
	})
	if err != nil {
		return 0, err
	}
	whole.advance(now)

	part := stopwatch{now: now}
	err = rows.RecentPoints(func(p catalog.Point) error {
		if age == 0 || (part.advance(p.Time) && whole.elapsed-part.elapsed >= age) {
			number = p.Number
		}
		return nil
	})
	return number, err
}
