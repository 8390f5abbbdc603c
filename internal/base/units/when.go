package units

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const whenHint = "a commit number, a date (2026-03-31), a time (2026-03-31 14:30), an age (2h) or @ and a snapshot's name"

var (
	commitPattern   = regexp.MustCompile(`^#?[0-9]+$`)
	oneUnit         = regexp.MustCompile(`^(?i:last|an?|one) +`) // as in "last week"
	compactDate     = regexp.MustCompile(`^20[0-9]{2}(0[1-9]|1[0-2])[0-3][0-9]$`)
	yearLastPattern = regexp.MustCompile(`^([0-9]{1,2})[-/.]([0-9]{1,2})[-/.]([0-9]{4}|[0-9]{2})\b`)

	dateLayouts = []string{
		"2006-1-2", "2006/1/2", "2006.1.2",
		"2 Jan 2006", "2 January 2006", "Jan 2 2006", "Jan 2, 2006", "January 2 2006", "January 2, 2006",
	}
	clockLayouts = []string{"15:04:05", "15:04", "3:04PM", "3:04 PM"}
	// Zone names other than UTC are left out: CST and IST each mean three things.
	zoneLayouts = []string{"", "Z07:00", " Z07:00", "Z0700", " Z0700", "Z07"}
)

// When is a point in an archive's history. Exactly one field is set.
type When struct {
	Commit   uint64
	Time     time.Time
	Snapshot string
}

// ParseWhen reads a snapshot's name, a commit number, a date, a time or an age, in now's time zone
// unless the text gives one. A date means the end of that day and a time the end
// of that second, so that a commit is found by the time that is printed for it.
func ParseWhen(text string, now time.Time) (When, error) {
	if name, named := strings.CutPrefix(strings.TrimSpace(text), "@"); named && name != "" {
		return When{Snapshot: name}, nil
	}

	tidied := tidy(text)
	if commitPattern.MatchString(tidied) {
		return parseCommit(tidied)
	}

	tidied, err := putYearFirst(tidied)
	if err != nil {
		return When{}, err
	}

	if moment, ok := parseMoment(strings.ToUpper(tidied), now); ok {
		return When{Time: moment}, nil
	}

	age, err := ParseDuration(oneUnit.ReplaceAllString(strings.TrimSuffix(tidied, " ago"), "1 "))
	switch {
	case err == nil:
		return When{Time: now.Add(-age)}, nil
	case commaInNumber.MatchString(tidied) || (strings.HasSuffix(tidied, "M") && !strings.Contains(tidied, ":")):
		return When{}, err
	default:
		return When{}, fmt.Errorf("cannot read %q; write %s", text, whenHint)
	}
}

func parseCommit(text string) (When, error) {
	if compactDate.MatchString(text) {
		return When{}, fmt.Errorf("%q is ambiguous: write %s-%s-%s for the date or '#%s' for the commit",
			text, text[:4], text[4:6], text[6:], text)
	}

	number, err := strconv.ParseUint(strings.TrimPrefix(text, "#"), 10, 64)
	if err != nil || number == 0 {
		return When{}, fmt.Errorf("there is no commit %s; `fmsrfs history` lists them", text)
	}

	return When{Commit: number}, nil
}

// putYearFirst rewrites a date such as 31/03/2026, unless it has two readings.
func putYearFirst(text string) (string, error) {
	const months, yearDigits = 12, 4

	match := yearLastPattern.FindStringSubmatch(text)
	if match == nil {
		return text, nil
	}

	day, _ := strconv.Atoi(match[1])
	month, _ := strconv.Atoi(match[2])

	if len(match[3]) < yearDigits || day != month && day <= months && month <= months {
		return "", fmt.Errorf("%q is ambiguous: the order of day and month differs by country; write YYYY-MM-DD", text)
	}
	if month > months {
		day, month = month, day
	}

	return fmt.Sprintf("%s-%d-%d%s", match[3], month, day, text[len(match[0]):]), nil
}

// parseMoment reads an upper-case date, time of day, or both.
func parseMoment(text string, now time.Time) (time.Time, bool) {
	switch text {
	case "NOW":
		return now, true
	case "TODAY":
		return endOfDay(now), true
	case "YESTERDAY":
		return endOfDay(now.AddDate(0, 0, -1)), true
	}

	for _, layout := range dateLayouts {
		if day, err := time.ParseInLocation(layout, text, now.Location()); err == nil {
			return endOfDay(day), true
		}
	}

	if moment, ok := parseDateAndClock(text, now.Location()); ok {
		return moment, true
	}

	// A time of day alone is the latest such time.
	moment, ok := parseDateAndClock(now.Format("2006-1-2 ")+text, now.Location())
	if ok && moment.Truncate(time.Second).After(now) {
		moment = moment.AddDate(0, 0, -1)
	}

	return moment, ok
}

func parseDateAndClock(text string, zone *time.Location) (time.Time, bool) {
	if rest, ok := strings.CutSuffix(text, " UTC"); ok {
		text, zone = rest, time.UTC
	}

	for _, date := range dateLayouts {
		for _, clock := range clockLayouts {
			for _, offset := range zoneLayouts {
				for _, separator := range []string{" ", "T"} {
					if moment, err := time.ParseInLocation(date+separator+clock+offset, text, zone); err == nil {
						return endOfSecond(moment), true
					}
				}
			}
		}
	}

	return time.Time{}, false
}

func endOfDay(t time.Time) time.Time {
	return time.Date(t.Year(), t.Month(), t.Day()+1, 0, 0, 0, -1, t.Location())
}

// endOfSecond leaves a time alone that was given more exactly.
func endOfSecond(t time.Time) time.Time {
	if t.Nanosecond() != 0 {
		return t
	}

	return t.Add(time.Second - 1)
}
