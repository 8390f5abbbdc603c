// Package config owns the home's config.toml: its settings, their defaults, and
// messages that name the line of a mistake. It opens no server. The number of
// servers needed and the code are the archive's own, and are not settings.
package config

import (
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/units"
)

// FileName is the configuration's name in the home.
const FileName = "config.toml"

// DefaultTokens as Config.Tokens leaves the number to the engine.
const DefaultTokens = -1

// Config is the settings of one home.
type Config struct {
	// These four shape new segments. Old ones carry their own parameters.
	AECCTotal, AECCData int // the paper's n′ and k′
	PermutationBlock    int // bytes
	Tokens              int // a segment, or DefaultTokens

	CacheSize, SpoolSize int64
	Keep                 time.Duration // the history that gc keeps unless told
	Retention            Retention
	BackupDue            time.Duration // the age at which the last backup is overdue; 0 is never
	BackupRetired        []string      // the series that are never overdue
	Bandwidth            Bandwidth     // of all servers together
	Check                Check
	OnStateChange        string // a shell command
	Servers              []Server
}

// Retention is archive.Retention.
type Retention struct{ Last, Daily, Weekly, Monthly, Yearly int }

// Check is the settings of fsck and the idle checker.
type Check struct {
	Sample      float64 // the share of rows that fsck reads
	Block       int64   // the upper bound of a check block, in bytes
	IdleAfter   time.Duration
	Every       time.Duration // between rounds; 0 turns the checker off
	SweepPeriod time.Duration
	AimedPeriod time.Duration // 0 is never, or with agents as often as the budget allows

	DailyBytes, DailyRequests int64
	DailySketchBytes          int64 // what agents read for aimed checks
	FollowerRequests          int64 // bounds DailyRequests in a follower

	RepairThreshold int // damaged shards on a server that start a repair; 0 is never
}

// Server is the settings of one server. Its number is its place in the list.
type Server struct {
	URL         string
	Credentials map[string]string // by the name of the environment variable that each replaces
	Bandwidth   int64             // bytes a second; 0 is unlimited
	Concurrency int               // requests at once; 0 is the backend's default
	Lock        time.Duration     // how long its objects stay undeletable; 0 for no locks
	Capacity    int64             // the most that it may hold; 0 for no limit
	Group       string            // servers of one group fail together
	Prices      *Prices           // nil when unknown, which is not the same as free
}

// Removed is the URL in the table of a server that has been removed. The table stays, since
// it gives those after it their numbers.
const Removed = "removed:"

// Prices is what a provider charges, in any one currency. A GB is 2³⁰ bytes, as
// on the large providers' bills.
type Prices struct {
	Storage  float64 `toml:"storage"`  // a GB and month
	Download float64 `toml:"download"` // a GB
	Upload   float64 `toml:"upload"`   // a GB
	Get      float64 `toml:"get"`      // a thousand requests
	Put      float64 `toml:"put"`      // a thousand requests
}

// Default returns the settings that hold where the file is silent.
func Default() Config {
	return Config{
		AECCTotal:        110,
		AECCData:         100,
		PermutationBlock: 256,
		Tokens:           DefaultTokens,
		CacheSize:        1 * units.GiB,
		SpoolSize:        10 * units.GiB,
		Keep:             30 * units.Day,
		Check: Check{
			Sample:           0.01,
			Block:            256 * units.KiB,
			IdleAfter:        5 * time.Minute,
			Every:            6 * time.Hour,
			SweepPeriod:      90 * units.Day,
			DailyBytes:       10 * units.GiB,
			DailyRequests:    100_000,
			DailySketchBytes: 100 * units.GiB,
			FollowerRequests: 4800,
			RepairThreshold:  1,
		},
	}
}
