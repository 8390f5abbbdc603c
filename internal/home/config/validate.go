package config

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"golang.org/x/text/unicode/norm"

	"github.com/fmsrfs/fmsrfs/internal/base/units"
)

// Lower limits, which also catch a size whose unit was forgotten.
const (
	MinCacheSize  = 1 * units.MiB
	MinSpoolSize  = 1 * units.MiB
	MinCheckBlock = 1

	minBandwidth = 1 * units.KiB
	maxFragments = 255 // the length of a Reed-Solomon code over GF(2^8)
)

// rule is a condition on one setting.
type rule struct {
	holds  bool
	server int // 0 outside the servers' tables
	key    string
	advice string
}

func firstBadSetting(c Config) *rule {
	rules := []rule{
		{c.CacheSize >= MinCacheSize, 0, "cache_size", `is below 1 MiB; write a size with its unit, such as "1 GiB"`},
		{c.SpoolSize >= MinSpoolSize, 0, "spool_size", `is below 1 MiB; write a size with its unit, such as "10 GiB"`},
		{c.AECCTotal <= maxFragments, 0, "coding.aecc_total", "is too large; write at most 255"},
		{c.AECCData >= 1, 0, "coding.aecc_data", "is 0; write 1 or more"},
		{c.AECCData <= c.AECCTotal, 0, "coding.aecc_total", "is below aecc_data; raise it, or lower aecc_data"},
		{c.PermutationBlock >= 1, 0, "coding.permutation_block", `is 0; write a size such as "256 B"`},
		{c.Check.Sample > 0, 0, "check.sample", `is 0; write a share such as "1%", or every = "0" to stop the checker`},
		{c.Check.Block >= MinCheckBlock, 0, "check.block", `is 0; write a size such as "256 KiB"`},
		{c.Check.SweepPeriod > 0, 0, "check.sweep_period", `is 0; write a duration such as "90d"`},
	}

	for i, server := range c.Servers {
		rules = append(rules,
			rule{server.URL != "", i + 1, "server.url", `is missing; write url = "..." in the server's table`},
			rule{server.Bandwidth == 0 || server.Bandwidth >= minBandwidth, i + 1, "server.bandwidth",
				`is below 1 KiB/s; write a rate with its unit, such as "10 MiB/s"`},
			rule{ValidCapacity(server.Capacity), i + 1, "server.capacity", CapacityAdvice},
			rule{len(server.Group) <= MaxGroupName, i + 1, "server.group", GroupAdvice},
			rule{server.Lock == 0 || CanLock(server.URL), i + 1, "server.lock", "needs an s3:// server; remove it"},
			rule{ValidLock(server.Lock), i + 1, "server.lock", LockAdvice},
			rule{server.Prices.valid(), i + 1, "server.prices", "has a negative or infinite price; write 0 or more"},
		)
	}

	if i := slices.IndexFunc(rules, func(r rule) bool { return !r.holds }); i >= 0 {
		return &rules[i]
	}

	return nil
}

func (p *Prices) valid() bool {
	if p == nil {
		return true
	}

	return !slices.ContainsFunc([]float64{p.Storage, p.Download, p.Upload, p.Get, p.Put}, func(price float64) bool {
		return price < 0 || math.IsNaN(price) || math.IsInf(price, 0)
	})
}

// locate returns a broken rule as an error, with the setting's line if it has one.
func (r *rule) locate(text string) error {
	err := fmt.Errorf("%s %s", r.key, r.advice)
	if r.server != 0 {
		err = fmt.Errorf("server %d: %w", r.server, err)
	}

	for _, s := range scan(text) {
		if s.server == r.server && s.within(r.key) {
			return fmt.Errorf("line %d: %w", s.line, err)
		}
	}

	return err
}

// LockAdvice follows the name of a lock that is not valid.
const LockAdvice = `must be from a second to ten years, since nobody can lift a lock; write a duration such as "30d"`

// ValidLock reports whether a lock is none, or within its bounds.
func ValidLock(lock time.Duration) bool {
	return lock == 0 || (time.Second <= lock && lock <= 3653*units.Day)
}

// CanLock reports whether a server is of the kind that has Object Lock.
func CanLock(url string) bool { return strings.HasPrefix(strings.ToLower(url), "s3:") }

// At returns the settings that a server has at another address. Its credentials are dropped,
// so that they never reach another provider.
func (s Server) At(url string) Server {
	if s.URL, s.Credentials = url, nil; !CanLock(url) {
		s.Lock = 0
	}
	return s
}

// MaxGroupName bounds a group's name, in bytes.
const MaxGroupName = 64

// These follow the name of a setting that is not valid.
const (
	CapacityAdvice = `is below 1 MiB; write a size with its unit, such as "2 TB"`
	GroupAdvice    = `is longer than 64 bytes; write a short name, such as "office"`
)

// ValidCapacity reports whether a capacity is none, or large enough to have had its unit.
func ValidCapacity(capacity int64) bool { return capacity == 0 || capacity >= units.MiB }

// GroupName returns one name for all the ways to type it. Taken for two groups, they would overstate the margin.
func GroupName(text string) string {
	return strings.ToLower(strings.Join(strings.Fields(norm.NFKC.String(strings.ToValidUTF8(text, "?"))), " "))
}
