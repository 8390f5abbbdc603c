package segment

import (
	"cmp"
	"errors"
	"math/bits"
	"slices"
	"sync"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
)

const (
	// memory is how long a server is judged by one experience.
	memory = 10 * time.Minute
	// latencyBytes is taken to transfer in the time of a round trip, which makes
	// requests of different sizes comparable.
	latencyBytes = 1 << 20
	// fastEnough is the round trip below which all servers are equal.
	fastEnough = 50 * time.Millisecond
)

// A rank is lower for a better server. Each step from zero, which an untried
// server has too, doubles the time of a request.
type rank int

const (
	rankDamaged rank = 100 + iota
	rankUnreachable
	rankHung
)

// ranking remembers how the servers answered reads.
type ranking struct {
	mu      sync.Mutex // guards all below
	ranks   [MaxServers]rank
	expires [MaxServers]time.Time
	// roundTrip is that of the latest good request to any server.
	roundTrip time.Duration
}

// observe ranks a server by a finished request.
func (r *ranking) observe(server, size int, took time.Duration, err error) {
	switch {
	case errors.Is(err, cloudio.ErrMissing) || errors.Is(err, cloudio.ErrCorrupt):
		r.set(server, rankDamaged)
	case err != nil:
		r.set(server, rankUnreachable)
	default:
		roundTrip := time.Duration(float64(took) / roundTrips(size))
		r.set(server, rank(bits.Len64(uint64(roundTrip/fastEnough))))

		r.mu.Lock()
		r.roundTrip = roundTrip
		r.mu.Unlock()
	}
}

func roundTrips(size int) float64 {
	return 1 + float64(size)/latencyBytes
}

func (r *ranking) set(server int, value rank) {
	r.mu.Lock()
	defer r.mu.Unlock()

	r.ranks[server], r.expires[server] = value, time.Now().Add(memory)
}

func (r *ranking) of(server int) rank {
	r.mu.Lock()
	defer r.mu.Unlock()

	if time.Now().After(r.expires[server]) {
		return 0
	}

	return r.ranks[server]
}

// expected returns how long a request should take, or zero before the first.
func (r *ranking) expected(size int) time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()

	return time.Duration(float64(r.roundTrip) * roundTrips(size))
}

// order lists servers from the best.
func (r *ranking) order(servers ServerSet) []int {
	var ranks [MaxServers]rank

	order := servers.Indexes()
	for _, server := range order {
		ranks[server] = r.of(server)
	}

	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(ranks[a], ranks[b]) })

	return order
}

// giveUp records the servers that an operation stopped waiting for.
func (r *ranking) giveUp(servers ServerSet, report *Report) {
	report.Slow |= servers
	for _, server := range servers.Indexes() {
		r.set(server, rankHung)
	}
}

// hung returns the servers that were lately given up on.
func (r *ranking) hung() ServerSet {
	var servers ServerSet

	for server := range MaxServers {
		if r.of(server) == rankHung {
			servers = servers.With(server)
		}
	}

	return servers
}
