package config

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/units"
)

// document is the file's layout. Its value types parse and check themselves, so
// that the decoder reports a bad value with its line.
type document struct {
	CacheSize     size          `toml:"cache_size"`
	SpoolSize     size          `toml:"spool_size"`
	Keep          period        `toml:"keep"`
	KeepLast      count         `toml:"keep_last"`
	KeepDaily     count         `toml:"keep_daily"`
	KeepWeekly    count         `toml:"keep_weekly"`
	KeepMonthly   count         `toml:"keep_monthly"`
	KeepYearly    count         `toml:"keep_yearly"`
	BackupDue     duration      `toml:"backup_due"`
	BackupRetired []string      `toml:"backup_retired"`
	OnStateChange string        `toml:"on_state_change"`
	Bandwidth     Limit         `toml:"bandwidth"`
	Timetable     []Period      `toml:"timetable"`
	Coding        codingTable   `toml:"coding"`
	Check         checkTable    `toml:"check"`
	Servers       []serverTable `toml:"server"`
}

type codingTable struct {
	AECCTotal        count `toml:"aecc_total"`
	AECCData         count `toml:"aecc_data"`
	PermutationBlock size  `toml:"permutation_block"`
	Tokens           count `toml:"tokens"`
}

type checkTable struct {
	Sample           share    `toml:"sample"`
	Block            size     `toml:"block"`
	IdleAfter        duration `toml:"idle_after"`
	Every            duration `toml:"every"`
	SweepPeriod      duration `toml:"sweep_period"`
	AimedPeriod      duration `toml:"aimed_period"`
	DailyBytes       size     `toml:"daily_bytes"`
	DailySketchBytes size     `toml:"daily_sketch_bytes"`
	DailyRequests    count    `toml:"daily_requests"`
	FollowerRequests count    `toml:"follower_requests"`
	RepairThreshold  count    `toml:"repair_threshold"`
}

type serverTable struct {
	URL         string            `toml:"url"`
	Bandwidth   rate              `toml:"bandwidth"`
	Concurrency count             `toml:"concurrency"`
	Lock        duration          `toml:"lock"`
	Capacity    size              `toml:"capacity"`
	Group       string            `toml:"group"`
	Credentials map[string]string `toml:"credentials"`
	Prices      *Prices           `toml:"prices"`
}

type (
	size     struct{ value int64 }
	rate     struct{ value int64 }
	count    struct{ value int }
	share    struct{ value float64 }
	duration struct{ value time.Duration }
	period   struct{ value time.Duration }
)

func (s *size) UnmarshalText(text []byte) (err error) {
	s.value, err = units.ParseSize(string(text))
	return err
}

func (r *rate) UnmarshalText(text []byte) (err error) {
	r.value, err = units.ParseRate(string(text))
	return err
}

func (s *share) UnmarshalText(text []byte) (err error) {
	s.value, err = units.ParseShare(string(text))
	return err
}

func (d *duration) UnmarshalText(text []byte) (err error) {
	d.value, err = units.ParseDuration(string(text))
	return err
}

func (p *period) UnmarshalText(text []byte) (err error) {
	p.value, err = units.ParsePeriod(string(text))
	return err
}

func (c *count) UnmarshalText(text []byte) error {
	number, err := strconv.Atoi(strings.ReplaceAll(strings.TrimSpace(string(text)), "_", ""))
	if err != nil || number < 0 {
		return fmt.Errorf("cannot read %q; write a whole number, 0 or more", text)
	}
	c.value = number

	return nil
}

// defaultDocument is what the decoder overwrites.
func defaultDocument() document {
	c := Default()

	return document{
		CacheSize: size{c.CacheSize},
		SpoolSize: size{c.SpoolSize},
		Keep:      period{c.Keep},
		Coding: codingTable{
			AECCTotal:        count{c.AECCTotal},
			AECCData:         count{c.AECCData},
			PermutationBlock: size{int64(c.PermutationBlock)},
			Tokens:           count{c.Tokens},
		},
		Check: checkTable{
			Sample:           share{c.Check.Sample},
			Block:            size{c.Check.Block},
			IdleAfter:        duration{c.Check.IdleAfter},
			Every:            duration{c.Check.Every},
			SweepPeriod:      duration{c.Check.SweepPeriod},
			DailyBytes:       size{c.Check.DailyBytes},
			AimedPeriod:      duration{c.Check.AimedPeriod},
			DailySketchBytes: size{c.Check.DailySketchBytes},
			DailyRequests:    count{int(c.Check.DailyRequests)},
			FollowerRequests: count{int(c.Check.FollowerRequests)},
			RepairThreshold:  count{c.Check.RepairThreshold},
		},
	}
}

func (d *document) config() Config {
	c := Config{
		AECCTotal:        d.Coding.AECCTotal.value,
		AECCData:         d.Coding.AECCData.value,
		PermutationBlock: int(d.Coding.PermutationBlock.value),
		Tokens:           d.Coding.Tokens.value,
		CacheSize:        d.CacheSize.value,
		SpoolSize:        d.SpoolSize.value,
		Keep:             d.Keep.value,
		Retention:        Retention{d.KeepLast.value, d.KeepDaily.value, d.KeepWeekly.value, d.KeepMonthly.value, d.KeepYearly.value},
		BackupDue:        d.BackupDue.value,
		BackupRetired:    d.BackupRetired,
		OnStateChange:    d.OnStateChange,
		Bandwidth:        Bandwidth{d.Bandwidth, d.Timetable},
		Check: Check{
			Sample:           d.Check.Sample.value,
			Block:            d.Check.Block.value,
			IdleAfter:        d.Check.IdleAfter.value,
			Every:            d.Check.Every.value,
			SweepPeriod:      d.Check.SweepPeriod.value,
			DailyBytes:       d.Check.DailyBytes.value,
			AimedPeriod:      d.Check.AimedPeriod.value,
			DailySketchBytes: d.Check.DailySketchBytes.value,
			DailyRequests:    int64(d.Check.DailyRequests.value),
			FollowerRequests: int64(d.Check.FollowerRequests.value),
			RepairThreshold:  d.Check.RepairThreshold.value,
		},
	}

	for _, server := range d.Servers {
		c.Servers = append(c.Servers, Server{
			URL:         strings.TrimSpace(server.URL),
			Credentials: server.Credentials,
			Bandwidth:   server.Bandwidth.value,
			Concurrency: server.Concurrency.value,
			Lock:        server.Lock.value,
			Capacity:    server.Capacity.value,
			Group:       GroupName(server.Group),
			Prices:      server.Prices,
		})
	}

	return c
}
