package units

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// checkParser tries spellings that must be read, and ones that must be refused
// with the given reason.
func checkParser[T comparable](t *testing.T, parse func(string) (T, error), good map[string]T, bad map[string]string) {
	t.Helper()

	for text, want := range good {
		if got, err := parse(text); err != nil || got != want {
			t.Errorf("%q: got %v, %v; want %v", text, got, err, want)
		}
	}

	for text, reason := range bad {
		if got, err := parse(text); err == nil || !strings.Contains(err.Error(), reason) {
			t.Errorf("%q: got %v, %v; want an error with %q", text, got, err, reason)
		}
	}
}

func TestParseSize(t *testing.T) {
	checkParser(t, ParseSize, map[string]int64{
		"0": 0, "4096": 4096, "1_000": 1000, "256 B": 256, "4k": 4096, "10G": 10 << 30, " 10 GiB ": 10 << 30,
		"10\u00a0gib": 10 << 30, "10Gi": 10 << 30, "10GB": 10e9, "1.5M": 3 << 19, ".5T": 1 << 39, "１０M": 10 << 20,
	}, map[string]string{
		"": "cannot read", "G": "cannot read", "1 000": "cannot read", "1.2.3": "cannot read", "1e3": "cannot read",
		"1,5G": "ambiguous", "1,000": "ambiguous", "1.234": "whole number", "-1G": "negative",
		"10 gigs": "unknown unit", "10X": "unknown unit", "9E": "too large",
	})
}

func TestParseRate(t *testing.T) {
	checkParser(t, ParseRate, map[string]int64{
		"0": 0, "10M": 10 << 20, "10 MiB/s": 10 << 20, "10MB/s": 10e6, "10MBps": 10e6,
		"100 Mbit/s": 12.5e6, "100Mbps": 12.5e6, "1 gbit": 125e6,
	}, map[string]string{"10 Mb/s": "ambiguous", "10M/h": "unknown unit"})
}

func TestParseDuration(t *testing.T) {
	checkParser(t, ParseDuration, map[string]time.Duration{
		"0": 0, "0s": 0, "200ms": 200 * time.Millisecond, "5µs": 5 * time.Microsecond, "15m": 15 * time.Minute,
		"1h30m": 90 * time.Minute, "1h 30 min": 90 * time.Minute, "1.5H": 90 * time.Minute,
		"30d": 30 * Day, "2 weeks": 14 * Day, "6mo": 180 * Day, "1y": 365 * Day,
	}, map[string]string{
		"": "cannot read", "soon": "cannot read", "30": "lacks a unit", "1h30": "lacks a unit", "1M": "minutes or months",
		"-1h": "negative", "3 fortnights": "unknown unit", "300y": "too long", "1,5h": "ambiguous",
	})
}

func TestParseShare(t *testing.T) {
	checkParser(t, ParseShare, map[string]float64{
		"1%": 0.01, "1 %": 0.01, "0.5%": 0.005, "100%": 1, "0.99": 0.99, ".25": 0.25, "0": 0,
	}, map[string]string{
		"1": "ambiguous", "5": "ambiguous", "0,5%": "ambiguous", "101%": "more than 100%", "-1%": "negative",
		"1x": "unknown unit", "NaN": "cannot read",
	})
}

func TestParseWhen(t *testing.T) {
	now := time.Date(2026, 4, 2, 12, 0, 0, 0, time.FixedZone("", 2*60*60))

	parse := func(text string) (string, error) {
		when, err := ParseWhen(text, now)
		if when.Commit != 0 {
			return Count(int64(when.Commit), "commit"), err
		}

		return when.Time.In(now.Location()).Format("01-02 15:04:05.0"), err
	}

	const lastOfMarch, afternoon = "03-31 23:59:59.9", "03-31 14:30:00.9"

	checkParser(t, parse, map[string]string{
		"42": "42 commits", "#20260331": "20260331 commits",
		"2026-03-31": lastOfMarch, "2026/3/31": lastOfMarch, "31.03.2026": lastOfMarch, "3/31/2026": lastOfMarch,
		"31 Mar 2026": lastOfMarch, "March 31, 2026": lastOfMarch, "yesterday": "04-01 23:59:59.9",
		"2026-03-31 14:30": afternoon, "2026-03-31T14:30:00": afternoon, "2026-03-31 2:30 pm": afternoon,
		"2026-03-31T12:30:00Z": afternoon, "2026-03-31 12:30 UTC": afternoon, "2026-03-31 13:30:00 +0100": afternoon,
		"2026-03-31T13:30:00+01:00": afternoon, "2026-03-31T14:30:00,25+02:00": "03-31 14:30:00.2",
		"11:00": "04-02 11:00:00.9", "13:00": "04-01 13:00:00.9",
		"2h": "04-02 10:00:00.0", "2 days ago": "03-31 12:00:00.0", "1.5h": "04-02 10:30:00.0", "now": "04-02 12:00:00.0",
	}, map[string]string{
		"01/02/2026": "ambiguous", "31/03/26": "ambiguous", "20260331": "ambiguous", "1M": "minutes or months",
		"0": "no commit", "2026-02-30": "cannot read", "2026-03-31 14:30 CST": "cannot read", "": "cannot read",
	})
}

func TestParsePath(t *testing.T) {
	t.Setenv("HOME", "/home/ann")

	parse := func(path string) (string, error) { return ParsePath(path, "/base") }
	checkParser(t, parse, map[string]string{
		"~": "/home/ann", "~/a b/": "/home/ann/a b", "a/../b": "/base/b", "/x/~": "/x/~", "~$draft.doc": "/base/~$draft.doc",
	}, map[string]string{"": "empty"})

	here, _ := os.Getwd()
	if got, _ := ParsePath("a", ""); got != filepath.Join(here, "a") {
		t.Errorf("got %q", got)
	}
}

func TestFormats(t *testing.T) {
	now := time.Now()

	for _, test := range []struct{ got, want string }{
		{FormatSize(1023), "1023 B"}, {FormatSize(1536), "1.5 KiB"}, {FormatSize(MiB - 1), "1 MiB"},
		{FormatSize(1<<63 - 1), "8 EiB"}, {ExactSize(10 * GiB), "10 GiB"}, {ExactSize(1025), "1025 B"},
		{FormatShare(0.99), "99%"}, {FormatShare(1 - 1e-15), "99.99%"}, {FormatShare(1), "100%"}, {ExactShare(0.07), "7%"},
		{FormatAge(time.Time{}, now), "never"}, {FormatAge(now.Add(-time.Minute), now), "1 minute ago"},
		{FormatAge(now.Add(-3*Day), now), "3 days ago"},
	} {
		if test.got != test.want {
			t.Errorf("got %q, want %q", test.got, test.want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"10 GiB", "1h 30m", "0.5%", "100Mbps", "31/03/2026 14:30", "#7"} {
		f.Add(seed)
	}

	f.Fuzz(func(t *testing.T, text string) {
		if size, err := ParseSize(text); err == nil {
			if again, err := ParseSize(ExactSize(size)); size < 0 || err != nil || again != size {
				t.Errorf("size %d came back as %d, %v", size, again, err)
			}
		}
		if rate, err := ParseRate(text); err == nil && rate < 0 {
			t.Errorf("rate %d", rate)
		}
		if duration, err := ParseDuration(text); err == nil && duration < 0 {
			t.Errorf("duration %v", duration)
		}
		if share, err := ParseShare(text); err == nil && (share < 0 || share > 1) {
			t.Errorf("share %v", share)
		}
		if when, err := ParseWhen(text, time.Now()); err == nil && when.Commit != 0 && !when.Time.IsZero() {
			t.Errorf("both a commit and a time: %v", when)
		}
	})
}
