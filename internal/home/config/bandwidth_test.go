package config

import (
	"strings"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/flow"
)

func TestTimetable(t *testing.T) {
	limit := mustLoad(t, fileWith(t, `bandwidth = "2 Mbit/s up, 1 MiB/s down"
		timetable = ["Mon-Fri 8:00-18:00 = 100 KiB/s up", "fri 23:00-06:00 = unlimited", "Sat, Sunday = 1 MiB/s"]`)).Bandwidth

	for when, want := range map[string]flow.Rates{
		"2024-01-01 07:59": {250_000, 1 << 20}, "2024-01-01 08:00": {100 << 10, 0}, "2024-01-05 18:00": {250_000, 1 << 20},
		"2024-01-05 05:00": {250_000, 1 << 20}, "2024-01-06 05:59": {}, "2024-01-06 06:00": {1 << 20, 1 << 20}, "2024-01-07 23:59": {1 << 20, 1 << 20},
	} {
		if now, _ := time.Parse("2006-01-02 15:04", when); limit.At(now) != want {
			t.Errorf("%s: got %v", when, limit.At(now))
		}
	}
}

func TestBadLimitsAndLocksAreRefusedWithTheirLine(t *testing.T) {
	for _, line := range []string{
		`bandwidth = "0"`, `bandwidth = "10 Mb/s"`, `bandwidth = "1M, 2M"`, `bandwidth = "1,5M"`, `bandwidth = ""`,
		`timetable = ["1 MiB/s"]`, `timetable = ["= 1M"]`, `timetable = ["25:00-26:00 = 1M"]`, `timetable = ["Mo = 1M"]`, `timetable = ["08:00-09:00 = fast"]`,
		`server = [{url = "s3://b", lock = "100y"}]`, `server = [{url = "/a", lock = "30d"}]`,
	} {
		if _, err := Load(fileWith(t, "\n"+line)); err == nil || !strings.Contains(err.Error(), "line 2") && !strings.Contains(err.Error(), "server.lock") {
			t.Errorf("%s: got %v", line, err)
		}
	}
}

func TestALockMovesOnlyToABucket(t *testing.T) {
	for url, want := range map[string]time.Duration{"s3://new": time.Hour, "/new": 0} {
		path := fileWith(t, "[[server]]\nurl = 's3://old'\nlock = '1h' # an hour\n")
		if err := SetServerURL(path, 1, url); err != nil || mustLoad(t, path).Servers[0].Lock != want {
			t.Errorf("%s: %v", url, err)
		}
	}
}
