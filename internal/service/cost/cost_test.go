package cost

import (
	"math"
	"slices"
	"testing"

	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
)

// archiveOf has 1,000 GiB in 32,000 segments, stored with 10% parities.
func archiveOf(servers, need int) Archive {
	a := Archive{Regenerating: true, Need: need, Segments: 32_000, DataBytes: 1000 * units.GiB}

	for range servers {
		prices := config.Prices{Storage: 0.02, Download: 0.1, Upload: 0.01, Get: 0.001, Put: 0.01}
		a.Servers = append(a.Servers, Server{StoredBytes: 1100 * units.GiB / int64(need), Prices: &prices})
	}

	return a
}

func near(t *testing.T, what string, got *float64, want float64) {
	t.Helper()

	if got == nil {
		t.Errorf("%s is unknown, want %v", what, want)
	} else if math.Abs(*got-want) > 1e-6*want {
		t.Errorf("%s is %v, want %v", what, *got, want)
	}
}

func TestWorkedExample(t *testing.T) {
	e := Of(archiveOf(4, 2), config.Default().Check)

	const upload = 550*0.01 + 32*0.01

	near(t, "storage", &e.Storage, 2200*0.02)
	near(t, "a repair", e.Servers[1].Repair, 750*0.1+3*32*0.001+upload)
	near(t, "a Reed-Solomon repair", e.Servers[1].ReedSolomonRepair, 1000*0.1+2*32*0.001+upload)
	near(t, "the total", &e.Total, e.Storage+e.Checks)

	if !e.Complete || e.RepairBytes != 750*units.GiB || e.ReedSolomonRepairBytes != 1000*units.GiB {
		t.Errorf("got %+v", e)
	}
}

func TestRepairTrafficFollowsTheCode(t *testing.T) {
	a := archiveOf(12, 10)
	if got := Of(a, config.Check{}).RepairBytes; got != 550*units.GiB {
		t.Errorf("FMSR reads %s", units.FormatSize(got))
	}

	a.Regenerating = false
	if got := Of(a, config.Check{}).RepairBytes; got != 1000*units.GiB {
		t.Errorf("Reed-Solomon reads %s", units.FormatSize(got))
	}
}

func TestReedSolomonAvoidsADearServer(t *testing.T) {
	a := archiveOf(4, 2)
	for i, download := range []float64{0, 1, 0, 0} {
		a.Servers[i].Prices = &config.Prices{Download: download}
	}

	first := Of(a, config.Check{}).Servers[0]
	near(t, "a repair", first.Repair, 250)
	near(t, "a Reed-Solomon repair", first.ReedSolomonRepair, 0)
}

func TestChecksKeepToTheBudget(t *testing.T) {
	check := config.Check{Every: units.Day, SweepPeriod: 125 * units.Day, DailyBytes: math.MaxInt64, DailyRequests: math.MaxInt64}
	monthly := func() *float64 { return new(Of(archiveOf(4, 2), check).Checks) }

	// A day's sweep is a hundredth of the archive, and its sample 459 rows of 8 blocks.
	const (
		sweep  = 22*0.1 + 320*4*0.001/1000
		sample = 459 * 8 * (4096*0.1/units.GiB + 0.001/1000)
		// It watches the servers every five minutes, and compares the catalog in each round.
		request        = 0.001 / 1000
		watch, catalog = 288 * 4 * 5 * request, 4 * 20 * request
	)

	near(t, "without a limit", monthly(), 30*(sweep+sample+watch+catalog))

	check.DailyBytes = 11 * units.GiB
	near(t, "with a limit on bytes", monthly(), 30*(sweep/2+watch+catalog))

	check.DailyRequests = 320
	near(t, "with a limit on requests", monthly(), 30*(sweep*(320-48-80)/1280+48*request+catalog))

	check.Every = 0
	near(t, "with the checker off", monthly(), 30*48*request)
}

func TestUnpricedIsNotFree(t *testing.T) {
	a := archiveOf(4, 2)
	a.Servers[2].Prices = nil

	e := Of(a, config.Default().Check)

	if e.Complete || !slices.Equal(e.Unpriced, []int{3}) || e.Servers[2].Storage != nil {
		t.Errorf("got %+v", e)
	}
	if e.Servers[0].Repair != nil || e.Servers[0].ReedSolomonRepair == nil {
		t.Errorf("only an FMSR repair needs server 3's price, but got %+v", e.Servers[0])
	}
}

func TestFollowersLocksAndRcloneAreInTheBill(t *testing.T) {
	check := config.Default().Check
	requests := func(change func(*Archive)) int64 {
		a := archiveOf(4, 2)
		change(&a)
		return Of(a, check).CheckRequests
	}

	if got := requests(func(a *Archive) { a.Follower = true }); got < 30*2000 || got >= 30*5000 {
		t.Errorf("a follower makes %d requests a month", got)
	}

	plain := requests(func(*Archive) {})
	if got := requests(func(a *Archive) { a.Servers[0].LooksUp = true }); math.Abs(float64(got)-1.25*float64(plain)) > 4 {
		t.Errorf("%d requests with one server behind rclone, and %d without", got, plain)
	}
	if got := requests(func(a *Archive) { a.Servers[0].Lock = units.Month }) - plain; got != 10*(32_000+catalogRequests) {
		t.Errorf("a month's lock takes %d requests", got)
	}
}
