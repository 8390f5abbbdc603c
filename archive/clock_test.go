package archive

import (
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/browse"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
)

const (
	day  = 24 * time.Hour
	year = 366 * day
)

// commitAt makes a commit, with an empty batch, under a clock that shows a time.
// Nothing can be written after it until the archive is reopened.
func (r *rig) commitAt(clock time.Time) {
	r.t.Helper()

	committer, err := commit.NewCommitter(r.committer.Gate, func() time.Time { return clock })
	must(r.t, err)
	must(r.t, committer.Commit(r.ctx, make([]catalog.Batch, 1), r.state.Spool.Committed()+1, 0))
}

// newDatedRig has a history of just these commits, dated so many days from start.
func newDatedRig(t *testing.T, days []int) (r *rig, first uint64, start time.Time) {
	r, start = newRig(t), time.Now()
	for _, offset := range days {
		r.commitAt(start.AddDate(0, 0, offset))
	}

	first = r.state.Index.Head().Number + 1 - uint64(len(days))
	point, err := r.browser.Point(browse.When{Commit: first})
	must(t, err)
	must(t, r.state.Index.Prune(catalog.Kept{Horizon: point}))
	r.reopen()
	return r, first, start
}

func TestOneCommitFromTheFutureDoesNotStopGC(t *testing.T) {
	for _, keep := range []time.Duration{0, time.Nanosecond} {
		r := newRig(t)
		r.storeAll("first", 1, kib)
		r.commitAt(time.Now().AddDate(50, 0, 0))
		r.reopen()

		r.storeAll("dead", 1, 100*kib)
		r.remove("dead0")
		r.sync()
		if result := r.gc(GCOptions{Keep: keep}); result.DeadSegments != 1 {
			t.Errorf("gc did %+v; the newest commit is dated %v", result, r.state.Index.Head().Time)
		}
	}
}

func TestGCKeepsThePeriodUnderWrongClocks(t *testing.T) {
	for name, c := range map[string]struct {
		days    []int
		keep    time.Duration
		expired int64
	}{
		"right":                         {[]int{-90, -60, -40, -20, -10}, 30 * day, 2},
		"idle for months":               {[]int{-202, -201, -200}, 30 * day, 2},
		"one in the future":             {[]int{-90, 9000, -40, -20}, 30 * day, 2},
		"the first in the future":       {[]int{9000, -60, -40, -20}, 30 * day, 2},
		"the last in the past":          {[]int{-90, -60, -9000, -8999}, 30 * day, 1},
		"in the past within the period": {[]int{-90, -20, -50, -40, -10}, 30 * day, 0},
		"in the past before the period": {[]int{-90, -9000, -40, -10}, 30 * day, 2},
		"in the future, then the past":  {[]int{-90, 9000, -9000}, 30 * day, 0},
		"the first in the past":         {[]int{-9002, -9001, -9000, -1}, 30 * day, 0},
		"gc in the future":              {[]int{-9060, -9040, -9020, -9000}, 30 * day, 1},
		"gc in the future again":        {[]int{-9060, -9040, -9020, -9000, -1}, 30 * day, 1},
		"gc in the future, long period": {[]int{-1400, -1200, -1000, -800}, 3 * year, 0},
		"gc in the past":                {[]int{9000, 9040, 9080}, 30 * day, 0},
		"only the present":              {[]int{-1, -9000, 9000}, 0, 2},
	} {
		t.Run(name, func(t *testing.T) {
			r, _, _ := newDatedRig(t, c.days)
			if got := r.gc(GCOptions{Keep: c.keep, DryRun: true}).ExpiredPoints; got != c.expired {
				t.Errorf("%d points expire, want %d", got, c.expired)
			}
		})
	}
}

func TestATimeFindsItsCommitAmongWrongDates(t *testing.T) {
	const none = -1
	r, first, start := newDatedRig(t, []int{-50, 9000, -40, -30, -9000, -20, -20})

	for days, want := range map[int]int{-60: none, -45: 0, -35: 2, -25: 3, 0: 6} {
		found, err := r.browser.Point(browse.When{Time: start.AddDate(0, 0, days)})
		if (err != nil) != (want == none) || (err == nil && found.Number != first+uint64(want)) {
			t.Errorf("day %d gives commit %d and %v, want number %d from commit %d on", days, found.Number, err, want, first)
		}
	}
}
