package config

import (
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/units"
)

// These parts of the idle checker's plan are no settings. The estimate of its cost
// needs them too.
const (
	// RoundRows is the sample of one round. It finds 1% damage 99 times in 100.
	RoundRows = 459
	// SampleBudget is the share of a day's budget after which no more samples are
	// drawn. The rest is kept for the sweep and for repairs.
	SampleBudget = 0.5
	// SweepPace is the share of its period after which a sweep aims to end, leaving
	// room for busy days.
	SweepPace = 0.8
)

// A daemon also watches the servers, a follower peeks for new commits, and locks are extended.
const (
	// WatchRequests is what one look at one server takes.
	WatchRequests = 5
	// LockRenewal is the share of a lock that passes before it is extended.
	LockRenewal = 0.1

	// The first two get at most these shares of a day's requests, and are no more frequent than this.
	watchShare, peekShare = 0.15, 0.35
	minWatch, minPeek     = 5 * time.Minute, 30 * time.Second
)

// For returns the settings that hold in a writer's home, or in a follower's.
func (c Check) For(follower bool) Check {
	if follower {
		c.DailyRequests = min(c.DailyRequests, c.FollowerRequests)
	}
	return c
}

// WatchPause returns the time until the servers are looked at again, after a look that took so much.
func (c Check) WatchPause(requests, bytes int64) time.Duration {
	return max(minWatch, pace(requests, c.DailyRequests, watchShare), pace(bytes, c.DailyBytes, watchShare))
}

// PeekPause returns the time between an idle follower's requests for the next commit.
func (c Check) PeekPause() time.Duration { return max(minPeek, pace(1, c.DailyRequests, peekShare)) }

// SteadyRequests returns what watching and peeking take in a day.
func (c Check) SteadyRequests(servers int, follower bool) float64 {
	look := int64(WatchRequests * servers)
	requests := float64(look) * float64(units.Day) / float64(c.WatchPause(look, 0))
	if follower {
		requests += float64(units.Day) / float64(c.PeekPause())
	}
	return requests
}

// pace returns how long it takes a share of a daily budget to pay for something, up to a year.
func pace(cost, daily int64, share float64) time.Duration {
	const longest = 365
	return time.Duration(float64(units.Day) * min(float64(cost)/(share*float64(max(daily, 1))), longest))
}
