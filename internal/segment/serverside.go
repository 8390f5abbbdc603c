package segment

import (
	"context"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
)

// maxAggregations is enough to tell a lying helper from a lying aggregator, and
// then to go on without either.
const maxAggregations = 3

// A serverRepair is the repair of Chen, Ammula and Curtmola: agents combine the
// helpers' chunks, and only the result comes here. Unlike the paper it trusts no
// aggregator, but verifies the result against sketches with a later seed.
type serverRepair struct {
	*Cluster

	record Record
	lost   int
	report *Report

	// healthy holds the survivors whose sketches have been a codeword so far.
	healthy ServerSet
	// tried holds the aggregators that have failed.
	tried ServerSet
	// accused sent a wrong result, which one of alibis could have caused instead.
	accused, alibis ServerSet
}

// rebuildOnServers reports false where agents save no traffic, and on any trouble
// that it cannot get around.
func (c *Cluster) rebuildOnServers(ctx context.Context, r Record, lost int, report *Report) (rebuilt, bool) {
	s := &serverRepair{Cluster: c, record: r, lost: lost, report: report, healthy: r.stored().Without(lost)}

	// The result is a shard and one chunk more. The thin path takes at least
	// n-1 chunks with FMSR and k with Reed-Solomon: more only if k exceeds 2.
	if r.Params.Need <= 2 || c.standing.paused() || !s.enoughHelpers() {
		return rebuilt{}, false
	}

	if _, ok := s.repairTags(ctx); !ok {
		return rebuilt{}, false
	}

	for range maxAggregations {
		if !s.enoughHelpers() || ctx.Err() != nil {
			return rebuilt{}, false
		}

		agents := c.agents(r)

		aggregator, ok := c.standing.aggregator(agents.servers()&s.healthy.With(lost)&^s.tried, lost)
		if !ok {
			break
		}

		if b, ok := s.attempt(ctx, agents, aggregator); ok {
			c.expose(r, s.accused, "combination", report)
			c.standing.prove(aggregator)

			return b, true
		}
	}

	if ctx.Err() == nil {
		c.standing.pause()
	}

	return rebuilt{}, false
}

// enoughHelpers drops the survivors that are no longer fit. It takes k+1, since
// the sketches of k servers are a codeword whatever they hold.
func (s *serverRepair) enoughHelpers() bool {
	s.healthy &= s.agents(s.record).servers() &^ s.report.failed()
	return s.healthy.Len() > s.record.Params.Need
}

// repairTags has the healthy servers sketch all their data under a fresh seed.
func (s *serverRepair) repairTags(ctx context.Context) (*challenge, bool) {
	ch := s.challenge(ctx, s.record, s.healthy, integrity.NewSeed(), []Range{{0, s.record.dataRows()}}, s.report)
	working := ch.claimed

	if !ch.settle(ctx) {
		s.healthy = 0
		return nil, false
	}

	s.healthy &= working

	return ch, true
}

func (s *serverRepair) attempt(ctx context.Context, agents agents, aggregator int) (rebuilt, bool) {
	plan, ok := s.record.planRepair(s.lost, s.healthy)
	if !ok {
		return rebuilt{}, false
	}

	a := newAggregation(s.Cluster, s.record, plan)
	defer a.result.Release()

	if refused := a.offer(ctx, agents, aggregator); refused != 0 {
		s.healthy &^= refused
		return rebuilt{}, false
	}

	if err := a.combine(ctx, agents[aggregator]); err != nil {
		s.tried = s.tried.With(aggregator)
		return rebuilt{}, false
	}

	// The result is here, so it is too late to fit it to the next seed.
	tags, ok := s.repairTags(ctx)
	if !ok || a.helpers()&^(tags.claimed|tags.proven) != 0 {
		return rebuilt{}, false
	}

	if difference := a.compare(tags); difference.Rank() > 0 {
		s.blame(aggregator, a, difference)
		return rebuilt{}, false
	}

	b := a.rebuilt()
	if plan.Exact && !s.matchesDigest(b) {
		s.healthy = 0
		return rebuilt{}, false
	}

	return b, true
}

// blame deals with a wrong result. An aggregator can make its lie look like a
// helper's, so a helper is named only when two aggregators point to it, and an
// aggregator only when another has succeeded.
func (s *serverRepair) blame(aggregator int, a *aggregation, difference coding.Matrix) {
	pointed := a.couldCause(difference)
	if pointed&s.report.Lied != 0 {
		return // that helper's sketch has already given it away
	}

	if liars := pointed & s.alibis; liars != 0 {
		s.expose(s.record, liars, "chunk", s.report)
		s.tried &^= s.accused
		s.accused, s.alibis = 0, 0

		return
	}

	s.tried = s.tried.With(aggregator)
	s.accused, s.alibis = s.accused.With(aggregator), pointed
}

// matchesDigest seals an exact repair under the old generation, only to compare.
// It holds even against helpers that know the matrix and agree on a lie.
func (s *serverRepair) matchesDigest(b rebuilt) bool {
	shard := s.seal(s.record, ServerSet(0).With(s.lost), b.source, b.mix)[s.lost]
	defer shard.Release()

	return s.record.digest(shard.Bytes) == s.record.shard(s.lost).digest
}
