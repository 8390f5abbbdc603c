package config

import (
	"time"

	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
)

const (
	// AimedBudget is the share of a day's budget that aimed checks plan with.
	AimedBudget = 0.4

	// An aimed check takes about this many rows of a segment, or from each agent this many bytes and requests.
	aimedRows, sketchBytes, sketchRequests = 125, 256, 3

	longestPass = 50 * 365 * units.Day
)

// Workload is an archive, as far as the checker's plan depends on it.
type Workload struct {
	Segments, StoredBytes int64
	// Chunks counts those of a segment on all the Servers.
	Servers, Chunks int
	// Agents means that every server is one.
	Agents bool
}

// Sketches reports whether the checker's aimed checks cover every row, by sketches.
func (c Check) Sketches(l Workload) bool { return l.Agents && c.DailySketchBytes > 0 }

// AimedTraffic returns what the checker's aimed checks of all segments take.
func (c Check) AimedTraffic(l Workload) (bytes, requests float64) {
	shards := float64(l.Segments) * float64(l.Servers)
	if c.Sketches(l) {
		return sketchBytes * shards, sketchRequests * shards
	}

	blocks := min(aimedRows*float64(l.Segments)*float64(l.Chunks), float64(l.StoredBytes)/integrity.SealedSize)
	return blocks * integrity.SealedSize, blocks + shards
}

// AimedTime returns how long the checker takes for an aimed check of every segment; 0 if it makes none.
func (c Check) AimedTime(l Workload) time.Duration {
	if c.AimedPeriod == 0 && !c.Sketches(l) {
		return 0
	}

	bytes, requests := c.AimedTraffic(l)
	takes := max(c.Every, time.Duration(SweepPace*float64(c.AimedPeriod)),
		days(bytes, c.DailyBytes, AimedBudget), days(requests, c.DailyRequests, AimedBudget))

	if c.Sketches(l) {
		takes = max(takes, days(float64(l.StoredBytes), c.DailySketchBytes, 1))
	}
	return takes
}

// SweepTime returns how long the checker takes to read every segment.
func (c Check) SweepTime(l Workload) time.Duration {
	// Each round sweeps one segment at least.
	wanted := time.Duration(min(SweepPace*float64(c.SweepPeriod), float64(l.Segments)*float64(c.Every), float64(longestPass)))
	return max(wanted, c.sweepAtBudget(l))
}

// sweepAtBudget is the time that a sweep takes with all that the aimed checks leave.
func (c Check) sweepAtBudget(l Workload) time.Duration {
	if l.Segments > 0 && l.StoredBytes/l.Segments > c.DailyBytes {
		return longestPass // no day pays for a segment
	}

	share := 1.0
	if takes := c.AimedTime(l); takes > 0 {
		bytes, _ := c.AimedTraffic(l)
		share -= min(float64(days(bytes, c.DailyBytes, 1))/float64(takes), AimedBudget)
	}
	return max(days(float64(l.StoredBytes), c.DailyBytes, share), days(float64(l.Segments)*float64(l.Servers), c.DailyRequests, 1-AimedBudget))
}

// Pause returns the longest time between two rounds. A sweep that is behind spends a day's budget at once.
func (c Check) Pause(l Workload) time.Duration {
	if c.sweepAtBudget(l) >= c.SweepTime(l) && l.Segments > 0 {
		return max(c.Every, units.Day)
	}
	return c.Every
}

// days returns how long it takes a share of a daily budget to pay for something.
func days(cost float64, daily int64, share float64) time.Duration {
	return time.Duration(min(float64(units.Day)*cost/(share*float64(max(daily, 1))), float64(longestPass)))
}
