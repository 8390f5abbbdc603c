package segment

import (
	"context"
	"slices"
	"time"

	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/base/flow"
)

const (
	// While no server has answered there is no peer to compare with. A read then
	// waits for a multiple of the expected time. With k > 1 it takes several hung
	// servers to get there, so it also allows for a very slow link.
	expectedFactor = 3
	silentWait     = 5 * time.Second
	slowLinkRate   = 128 << 10 // bytes a second

	// On a full line every request is late, and asking another server only makes them later. It
	// counts as full while peers take this long, and all reads together keep up this rate.
	crowdedTime = 2 * time.Second
	crowdedRate = 32 << 10
	// A request that shows life this often then gets up to so many more waits.
	pulseGap     = 5 * time.Second
	crowdedWaits = 8
)

// A gathering fetches rows from the best k servers, and from one more for each
// that is slow or damaged.
type gathering struct {
	*Cluster

	record  Record
	fetched *fetched
	report  *Report

	requests *flight[*piece]
	// spares have not been asked yet, and the stalled are no longer counted on.
	spares  []int
	stalled ServerSet
	// patchy means that a server lacked only some blocks. Which rows a spare has
	// to supply then shows only when the others have answered.
	patchy bool
}

// run reports whether the rows became decodable.
func (g *gathering) run(ctx context.Context, rows Range) bool {
	g.requests = newFlight[*piece](ctx, len(g.spares))

	defer func() {
		g.requests.cancel()
		g.ranking.giveUp(g.stalled&g.requests.pending, g.report)
	}()

	for lacking := g.record.Params.Need; lacking > 0; rows, lacking = g.fetched.lacking(rows) {
		g.askSpares(rows, lacking)

		limit := g.patience(rows)

		if g.active() == 0 {
			// With k shards at hand a salvage may do without the stalled servers.
			if g.requests.pending == 0 || g.requests.answers >= g.record.Params.Need {
				return false
			}

			limit = forever
		}

		if l, ok := g.wait(limit); ok {
			g.take(l)
		} else if ctx.Err() == nil {
			g.stalled = g.requests.pending
		} else {
			return false
		}
	}

	return true
}

// wait is the flight's, but goes on while the line is to blame.
func (g *gathering) wait(limit time.Duration) (landing[*piece], bool) {
	began, before := time.Now(), g.line.Bytes()

	for waits := 0; ; waits++ {
		l, ok := g.requests.wait(limit)
		if ok || g.requests.ctx.Err() != nil || waits == crowdedWaits || !g.isCrowded(time.Since(began), g.line.Bytes()-before) {
			return l, ok
		}
		limit = max(limit, g.requests.slowest/2)
	}
}

func (g *gathering) isCrowded(waited time.Duration, arrived int64) bool {
	silent := func(server int) bool { return time.Since(g.requests.pulses[server].Last()) > pulseGap }

	return (g.requests.answers == 0 || g.requests.slowest >= crowdedTime) && float64(arrived) >= crowdedRate*waited.Seconds() &&
		!slices.ContainsFunc((g.requests.pending&^g.stalled).Indexes(), silent)
}

func (g *gathering) active() int {
	return (g.requests.pending &^ g.stalled).Len()
}

func (g *gathering) askSpares(rows Range, lacking int) {
	if g.patchy && g.active() > 0 {
		return
	}

	for g.patchy = false; len(g.spares) > 0 && g.active() < lacking; g.spares = g.spares[1:] {
		g.startFetch(g.requests, g.record, g.spares[0], g.record.chunksOf(g.spares[0]), rows)
	}
}

func (g *gathering) take(l landing[*piece]) {
	g.ranking.observe(l.server, len(l.result.buffer.Bytes), l.took, l.err)
	g.fetched.add(l.result, g.report)

	if l.err != nil && slices.Contains(l.result.good, true) {
		g.patchy = true
	}
}

// patience returns how long to wait for the next answer.
func (g *gathering) patience(rows Range) time.Duration {
	if limit := g.requests.patience(); limit != forever {
		return limit
	}

	size := rows.length() * g.record.code.PerServer() * integrity.SealedSize
	limit := grace + expectedFactor*g.ranking.expected(size)

	if g.record.Params.Need > 1 {
		limit += silentWait + time.Duration(size/slowLinkRate)*time.Second
	}

	return limit
}

func (c *Cluster) startFetch(requests *flight[*piece], r Record, server int, chunks []int, rows Range) {
	requests.start(server, func(ctx context.Context) (*piece, error) {
		p := c.fetch(flow.WithPulse(ctx, &c.line), r, server, chunks, rows)
		return p, p.err
	})
}
