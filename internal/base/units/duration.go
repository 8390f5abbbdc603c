package units

import (
	"fmt"
	"math"
	"strings"
	"time"
)

// Calendar units at their fixed, nominal lengths.
const (
	Day   = 24 * time.Hour
	Month = 30 * Day

	week = 7 * Day
	year = 365 * Day
)

const durationHint = "a duration such as 90s, 15m, 2h or 30d"

// ParseDuration reads durations such as "30d", "1h30m" and "2 weeks".
func ParseDuration(text string) (time.Duration, error) {
	parts, err := quantities(text, durationHint)
	if err != nil {
		return 0, err
	}

	var total float64

	for _, part := range parts {
		unit, known := durationUnit(strings.ToLower(part.unit))

		switch {
		case part == quantity{}: // zero needs no unit
		case part.unit == "":
			return 0, fmt.Errorf("%q is ambiguous: it lacks a unit; write %s", text, durationHint)
		case part.unit == "M":
			return 0, fmt.Errorf("%q is ambiguous: M can mean minutes or months; write min or mo", text)
		case !known:
			return 0, fmt.Errorf("%q has the unknown unit %q; write %s", text, part.unit, durationHint)
		}

		total += part.number * float64(unit)
	}

	if total >= math.MaxInt64 {
		return 0, fmt.Errorf("%q is too long; write at most 290y", text)
	}

	return time.Duration(math.Round(total)), nil
}

// Forever is the period that never ends.
const Forever time.Duration = math.MaxInt64

// ParsePeriod is ParseDuration, and also reads "forever".
func ParsePeriod(text string) (time.Duration, error) {
	if word := strings.ToLower(tidy(text)); word == "forever" || word == "for ever" {
		return Forever, nil
	}
	return ParseDuration(text)
}

func durationUnit(name string) (time.Duration, bool) {
	switch name {
	case "ns":
		return time.Nanosecond, true
	case "us", "μs":
		return time.Microsecond, true
	case "ms":
		return time.Millisecond, true
	case "s", "sec", "secs", "second", "seconds":
		return time.Second, true
	case "m", "min", "mins", "minute", "minutes":
		return time.Minute, true
	case "h", "hr", "hrs", "hour", "hours":
		return time.Hour, true
	case "d", "day", "days":
		return Day, true
	case "w", "wk", "week", "weeks":
		return week, true
	case "mo", "month", "months":
		return Month, true
	case "y", "yr", "year", "years":
		return year, true
	default:
		return 0, false
	}
}

// ExactDuration spells a duration so that ParsePeriod gives it back.
func ExactDuration(d time.Duration) string {
	switch {
	case d == 0:
		return "0"
	case d == Forever:
		return "forever"
	case d%Day == 0:
		return fmt.Sprintf("%dd", d/Day)
	case d%time.Hour == 0:
		return fmt.Sprintf("%dh", d/time.Hour)
	case d%time.Minute == 0:
		return fmt.Sprintf("%dm", d/time.Minute)
	default:
		return d.String()
	}
}

// FormatAge says roughly how long before now a moment was, as in "3 hours ago".
func FormatAge(then, now time.Time) string {
	age := now.Sub(then)

	switch {
	case then.IsZero():
		return "never"
	case age < time.Minute:
		return "just now"
	case age < 2*time.Hour:
		return Count(int64(age/time.Minute), "minute") + " ago"
	case age < 2*Day:
		return Count(int64(age/time.Hour), "hour") + " ago"
	default:
		return Count(int64(age/Day), "day") + " ago"
	}
}

// FormatSpan rounds a duration up, as in "3 hours".
func FormatSpan(d time.Duration) string {
	unit, name := Day, "day"
	if d < 2*time.Hour {
		unit, name = time.Minute, "minute"
	} else if d < 2*Day {
		unit, name = time.Hour, "hour"
	}
	return Count(int64((d+unit-1)/unit), name)
}
