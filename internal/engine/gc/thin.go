package gc

import (
	"slices"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/local"
)

// Rules say how many snapshots of each series stay; see archive.Retention.
type Rules struct{ Last, Daily, Weekly, Monthly, Yearly int }

// rule keeps the newest snapshot in each of the last count periods that have one.
type rule struct {
	count  int
	period func(local.NamedPoint) [2]int
}

func (r Rules) each() []rule {
	date := func(period func(time.Time) [2]int) func(local.NamedPoint) [2]int {
		return func(s local.NamedPoint) [2]int { return period(s.Time.Local()) }
	}

	return []rule{
		{r.Last, func(s local.NamedPoint) [2]int { return [2]int{int(s.Number)} }},
		{r.Daily, date(func(t time.Time) [2]int { return [2]int{t.Year(), t.YearDay()} })},
		{r.Weekly, date(func(t time.Time) (week [2]int) { week[0], week[1] = t.ISOWeek(); return week })},
		{r.Monthly, date(func(t time.Time) [2]int { return [2]int{t.Year(), int(t.Month())} })},
		{r.Yearly, date(func(t time.Time) [2]int { return [2]int{t.Year()} })},
	}
}

func (r Rules) valid() bool { return min(r.Last, r.Daily, r.Weekly, r.Monthly, r.Yearly) >= 0 }

// thin divides the snapshots, which are in the order of their commits. That order says which
// is newer, whatever the clock showed. The rules count periods and not ages, so a jump of the
// clock expires no more than one more backup would.
func (r Rules) thin(snapshots []local.NamedPoint) (kept, expired []local.NamedPoint) {
	if r == (Rules{}) {
		return snapshots, nil
	}

	type series struct {
		periods     [5]map[[2]int]bool
		hasComplete bool
	}
	all, rules := make(map[string]*series), r.each()

	for _, s := range slices.Backward(snapshots) {
		if all[s.Name] == nil {
			all[s.Name] = &series{periods: [5]map[[2]int]bool{{}, {}, {}, {}, {}}}
		}
		seen := all[s.Name]

		// Backups that keep failing must not push out the last good one.
		keep := s.Failed == 0 && !seen.hasComplete
		seen.hasComplete = seen.hasComplete || keep

		for i, rule := range rules {
			if period := rule.period(s); len(seen.periods[i]) < rule.count && !seen.periods[i][period] {
				seen.periods[i][period], keep = true, true
			}
		}

		if keep {
			kept = append(kept, s)
		} else {
			expired = append(expired, s)
		}
	}

	slices.Reverse(kept)
	return kept, expired
}
