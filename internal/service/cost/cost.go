// Package cost estimates what an archive's servers charge, by the analysis in
// Chen and Lee, "Enabling Data Integrity Protection in Regenerating-Coding-Based
// Cloud Storage", section VII-B: for space, traffic and requests. It is arithmetic
// on sizes and prices, and opens nothing.
package cost

import (
	"cmp"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
)

const (
	daysInMonth     = float64(units.Month / units.Day)
	requestsInPrice = 1000
	// A round asks each server about this often for the catalog.
	catalogRequests = 20
)

// Archive is the sizes that the bills depend on.
type Archive struct {
	Regenerating bool // FMSR rather than Reed-Solomon
	Width        int  // 0 for all servers
	Need         int
	Segments     int64
	DataBytes    int64
	Servers      []Server
	Follower     bool
}

// Server is one server's share of an archive.
type Server struct {
	Number      int // 0 for its place in the list
	StoredBytes int64
	Prices      *config.Prices // nil when unknown
	Lock        time.Duration
	// LooksUp means that a read takes two requests, as through rclone.
	LooksUp bool
	Agent   bool
}

// Estimate is in the currency of the prices. Its sums leave out the Unpriced
// servers, so with any of those they are lower bounds.
type Estimate struct {
	Complete bool  `json:"complete"`
	Unpriced []int `json:"unpriced_servers"`

	Storage float64 `json:"monthly_storage"`
	Checks  float64 `json:"monthly_checks"`
	Total   float64 `json:"monthly_total"`

	CheckBytes    int64 `json:"monthly_check_bytes"`
	CheckRequests int64 `json:"monthly_check_requests"`

	RepairBytes            int64 `json:"repair_bytes"`
	ReedSolomonRepairBytes int64 `json:"reed_solomon_repair_bytes"`

	Servers []ServerEstimate `json:"servers"`
}

// ServerEstimate is one server's monthly bill, and what all servers together
// charge for rebuilding it. An amount is nil if a price that it needs is unknown.
type ServerEstimate struct {
	Server      int   `json:"server"`
	StoredBytes int64 `json:"stored_bytes"`

	Storage           *float64 `json:"monthly_storage"`
	Checks            *float64 `json:"monthly_checks"`
	Repair            *float64 `json:"repair"`
	ReedSolomonRepair *float64 `json:"reed_solomon_repair"`
}

// traffic is an amount of downloading or uploading.
type traffic struct{ bytes, requests float64 }

func (t traffic) times(factor float64) traffic {
	return traffic{bytes: t.bytes * factor, requests: t.requests * factor}
}

// within cuts traffic down to a budget.
func (t traffic) within(budget traffic) traffic {
	if budget.bytes <= 0 || budget.requests <= 0 {
		return traffic{}
	}

	return t.times(min(1, budget.bytes/t.bytes, budget.requests/t.requests))
}

func (t traffic) download(p *config.Prices) float64 {
	return t.bytes/units.GiB*p.Download + t.requests/requestsInPrice*p.Get
}

func (t traffic) upload(p *config.Prices) float64 {
	return t.bytes/units.GiB*p.Upload + t.requests/requestsInPrice*p.Put
}

// Of prices a month in which the archive stays mounted, idle and unchanged.
func Of(a Archive, check config.Check) Estimate {
	check = check.For(a.Follower)
	checks := a.monthlyChecks(check)
	own, conventional := a.ownRepair(), a.conventionalRepair()

	e := Estimate{
		CheckBytes:             int64(math.Round(checks.bytes)),
		RepairBytes:            own.bytes(),
		ReedSolomonRepairBytes: conventional.bytes(),
	}

	for i, server := range a.Servers {
		row := ServerEstimate{Server: cmp.Or(server.Number, i+1), StoredBytes: server.StoredBytes}

		share, locks := checks.times(1/float64(len(a.Servers))), a.monthlyLocks(server)
		if server.LooksUp {
			share.requests *= 2
		}
		e.CheckRequests += int64(math.Round(share.requests + locks.requests))

		if server.Prices == nil {
			e.Unpriced = append(e.Unpriced, row.Server)
		} else {
			row.Storage = new(float64(server.StoredBytes) / units.GiB * server.Prices.Storage)
			row.Checks = new(share.download(server.Prices) + locks.upload(server.Prices))
			row.Repair, row.ReedSolomonRepair = a.price(own, i), a.price(conventional, i)

			e.Storage += *row.Storage
			e.Checks += *row.Checks
		}

		e.Servers = append(e.Servers, row)
	}

	e.Total, e.Complete = e.Storage+e.Checks, e.Unpriced == nil

	return e
}

// monthlyLocks is what extending one server's locks takes. Providers bill that like uploads.
func (a Archive) monthlyLocks(server Server) traffic {
	if server.Lock == 0 || a.Follower {
		return traffic{}
	}
	return traffic{requests: (a.share()*float64(a.Segments) + catalogRequests) * float64(units.Month) / (config.LockRenewal * float64(server.Lock))}
}

// monthlyChecks is what a daemon reads from all servers unasked. Watching them comes first, then
// the checker's passes, and samples get what is left of their share of the daily budget.
func (a Archive) monthlyChecks(check config.Check) traffic {
	steady := min(check.SteadyRequests(len(a.Servers), a.Follower), float64(check.DailyRequests))
	if check.Every == 0 {
		return traffic{requests: steady}.times(daysInMonth)
	}

	steady = min(steady+float64(catalogRequests*len(a.Servers))*float64(units.Day)/float64(check.Every), float64(check.DailyRequests))
	if a.Segments == 0 {
		return traffic{requests: steady}.times(daysInMonth)
	}

	var stored float64
	for _, server := range a.Servers {
		stored += float64(server.StoredBytes)
	}

	rounds, segments := float64(units.Day)/float64(check.Every), float64(a.Segments)
	aimed := a.dailyAimed(check, int64(stored))
	budget := traffic{float64(check.DailyBytes) - aimed.bytes, float64(check.DailyRequests) - steady - aimed.requests}

	// Each round sweeps one segment at least.
	swept := max(rounds, segments*float64(units.Day)/(config.SweepPace*float64(check.SweepPeriod)))
	sweep := traffic{stored / segments, float64(a.width())}.times(swept).within(budget)

	blocks := min(float64(config.RoundRows*a.width()*a.chunksInShard()), stored/integrity.BlockSize)
	left := traffic{budget.bytes*config.SampleBudget - sweep.bytes, budget.requests*config.SampleBudget - sweep.requests}
	samples := traffic{blocks * integrity.BlockSize, blocks}.times(rounds).within(left)

	return traffic{aimed.bytes + sweep.bytes + samples.bytes, steady + aimed.requests + sweep.requests + samples.requests}.times(daysInMonth)
}

func (a Archive) dailyAimed(check config.Check, stored int64) traffic {
	load := config.Workload{
		Segments: a.Segments, StoredBytes: stored, Servers: a.width(), Chunks: a.width() * a.chunksInShard(),
		Agents: !slices.ContainsFunc(a.Servers, func(s Server) bool { return !s.Agent }),
	}

	takes := check.AimedTime(load)
	if takes == 0 {
		return traffic{}
	}

	// Each round checks one segment at least.
	bytes, requests := check.AimedTraffic(load)
	return traffic{bytes, requests}.times(float64(units.Day) / min(float64(takes), float64(a.Segments)*float64(check.Every)))
}

func (a Archive) width() int { return cmp.Or(a.Width, len(a.Servers)) }

// share is the part of all segments that an average server has a shard of.
func (a Archive) share() float64 { return float64(a.width()) / float64(len(a.Servers)) }

func (a Archive) chunksInShard() int {
	if a.Regenerating {
		return a.width() - a.Need
	}

	return 1
}

// repair is a way to rebuild one server: so many helpers each give so much.
type repair struct {
	helpers int
	each    traffic
}

func (r repair) bytes() int64 {
	return int64(math.Round(float64(r.helpers) * r.each.bytes))
}

// ownRepair with FMSR reads one chunk, without parities, from every other server.
func (a Archive) ownRepair() repair {
	if !a.Regenerating {
		return a.conventionalRepair()
	}

	nativeChunks := a.Need * a.chunksInShard()

	return repair{a.width() - 1, traffic{float64(a.DataBytes) / float64(nativeChunks), float64(a.Segments)}.times(a.share())}
}

// conventionalRepair reads all of the data, from as many servers as that needs.
func (a Archive) conventionalRepair() repair {
	return repair{a.Need, traffic{float64(a.DataBytes) / float64(a.Need), float64(a.Segments)}.times(a.share())}
}

// price gives a repair the cheapest helpers, and uploads at the lost server's
// prices. It returns nil if too few helpers have prices.
func (a Archive) price(r repair, lost int) *float64 {
	var offers []float64

	for i, server := range a.Servers {
		if i != lost && server.Prices != nil {
			offers = append(offers, r.each.download(server.Prices))
		}
	}
	if len(offers) < r.helpers {
		return nil
	}

	slices.Sort(offers)

	total := traffic{float64(a.Servers[lost].StoredBytes), a.share() * float64(a.Segments)}.upload(a.Servers[lost].Prices)
	for _, offer := range offers[:r.helpers] {
		total += offer
	}

	return &total
}

// ServerOf returns a server that holds so much.
func ServerOf(number int, setting config.Server, stored int64) Server {
	return Server{
		Number: number, StoredBytes: stored, Prices: setting.Prices, Lock: setting.Lock,
		LooksUp: strings.HasPrefix(setting.URL, "rclone:"), Agent: strings.HasPrefix(setting.URL, "fmsr:"),
	}
}
