package config

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/flow"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
)

// Below this, the many transfers that share a limit would each seem stalled.
const minSharedRate = 16 * units.KiB

const minutesInDay = 24 * 60

// Bandwidth is the limit for all servers together.
type Bandwidth struct {
	Usual Limit
	// Timetable overrules it. The first entry that holds a moment wins.
	Timetable []Period
}

// IsZero reports whether nothing is ever limited.
func (b Bandwidth) IsZero() bool { return b.Usual.Rates == flow.Rates{} && len(b.Timetable) == 0 }

// At goes by the local time.
func (b Bandwidth) At(now time.Time) flow.Rates {
	for _, period := range b.Timetable {
		if period.holds(now) {
			return period.Rates
		}
	}
	return b.Usual.Rates
}

// Limit is a rate in each direction, as in "1 MiB/s" or "2 Mbit/s up, 10 Mbit/s down".
type Limit struct {
	Text  string // as it was written
	Rates flow.Rates
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (l *Limit) UnmarshalText(text []byte) error {
	*l = Limit{Text: string(text)}

	var given [2]bool
	for part := range strings.SplitSeq(string(text), ", ") {
		directions, words := []flow.Direction{flow.Up, flow.Down}, strings.Fields(part)
		if last := len(words) - 1; last > 0 {
			if i := slices.Index([]string{"up", "down"}, strings.ToLower(words[last])); i >= 0 {
				directions, words = directions[i:i+1], words[:last]
			}
		}

		rate, err := parseSharedRate(strings.Join(words, " "))
		if err != nil {
			return err
		}
		for _, direction := range directions {
			if given[direction] {
				return fmt.Errorf(`%q has two rates for one direction; write "2 Mbit/s up, 10 Mbit/s down"`, text)
			}
			l.Rates[direction], given[direction] = rate, true
		}
	}
	return nil
}

func parseSharedRate(text string) (int64, error) {
	if strings.EqualFold(text, "unlimited") {
		return 0, nil
	}

	// A 0 could mean no limit, or no traffic.
	rate, err := units.ParseRate(text)
	if err == nil && rate < minSharedRate {
		err = fmt.Errorf(`%q is below 16 KiB/s; write a rate with its unit, such as "1 MiB/s", or "unlimited"`, text)
	}
	return rate, err
}

// Period is an entry of the timetable, as in "Mon-Fri 08:00-18:00 = 200 KiB/s up".
type Period struct {
	Text  string // as it was written
	Rates flow.Rates

	days     [7]bool // on which it begins
	from, to int     // minutes of the day; it runs past midnight unless from is the earlier
}

var periodPattern = regexp.MustCompile(`^\s*([A-Za-z][A-Za-z, -]*)?(?:(\d\d?):([0-5]\d)\s*-\s*(\d\d?):([0-5]\d))?\s*=(.*)$`)

// UnmarshalText implements encoding.TextUnmarshaler.
func (p *Period) UnmarshalText(text []byte) error {
	malformed := fmt.Errorf(`cannot read %q; write days, hours or both, and a rate, as in "Mon-Fri 08:00-18:00 = 200 KiB/s up"`, text)

	match := periodPattern.FindStringSubmatch(strings.ReplaceAll(string(text), "–", "-"))
	if match == nil || match[1]+match[2] == "" {
		return malformed
	}

	var limit Limit
	if err := limit.UnmarshalText([]byte(match[6])); err != nil {
		return err
	}

	*p = Period{Text: string(text), Rates: limit.Rates, from: minuteOf(match[2], match[3]), to: minuteOf(match[4], match[5])}
	if !p.setDays(cmp.Or(match[1], "Sun-Sat")) || p.from >= minutesInDay || p.to > minutesInDay {
		return malformed
	}
	return nil
}

// minuteOf takes digits, or nothing for 0.
func minuteOf(hours, minutes string) int {
	h, _ := strconv.Atoi(hours)
	m, _ := strconv.Atoi(minutes)
	return 60*h + m
}

func (p *Period) setDays(text string) (ok bool) {
	for span := range strings.SplitSeq(text, ",") {
		from, to, isSpan := strings.Cut(span, "-")
		if !isSpan {
			to = from
		}

		first, last := weekday(from), weekday(to)
		if first < 0 || last < 0 {
			return false
		}
		for i := range (last-first+len(p.days))%len(p.days) + 1 {
			p.days[(first+i)%len(p.days)] = true
		}
	}
	return true
}

// weekday takes three letters of a name or more, and returns -1 for anything else.
func weekday(name string) int {
	name = strings.ToLower(strings.TrimSpace(name))
	for day := time.Sunday; day <= time.Saturday && len(name) >= 3; day++ {
		if strings.HasPrefix(strings.ToLower(day.String()), name) {
			return int(day)
		}
	}
	return -1
}

func (p Period) holds(now time.Time) bool {
	minute, today := 60*now.Hour()+now.Minute(), int(now.Weekday())
	if p.from < p.to {
		return p.days[today] && p.from <= minute && minute < p.to
	}

	yesterday := (today + len(p.days) - 1) % len(p.days)
	return (p.days[today] && minute >= p.from) || (p.days[yesterday] && minute < p.to)
}
