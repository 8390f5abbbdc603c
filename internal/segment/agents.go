package segment

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/agent"
)

// agentWait is how long an agent may lag behind the others in a computation.
const agentWait = 10 * time.Second

// standing remembers which agents are worth asking to compute. One that has lied
// or stalled serves as a thin server for a while.
type standing struct {
	wait time.Duration

	mu        sync.Mutex // guards all below
	restUntil [MaxServers]time.Time
	// pauseUntil holds back server-side repair after it has failed.
	pauseUntil time.Time
	// proven has the aggregator that last succeeded, if any.
	proven ServerSet
}

func (s *standing) rest(servers ServerSet) {
	s.mu.Lock()
	defer s.mu.Unlock()

	for _, server := range servers.Indexes() {
		s.restUntil[server] = time.Now().Add(memory)
	}
}

func (s *standing) resting(server int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()

	return time.Now().Before(s.restUntil[server])
}

func (s *standing) pause() {
	s.mu.Lock()
	defer s.mu.Unlock()

	s.pauseUntil = time.Now().Add(memory)
}

func (s *standing) paused() bool {
	s.mu.Lock()
	defer s.mu.Unlock()

	return time.Now().Before(s.pauseUntil)
}

func (s *standing) prove(aggregator int) {
	s.mu.Lock()
	defer s.mu.Unlock()

	s.proven = ServerSet(0).With(aggregator)
}

// aggregator picks one of the candidates: the last that succeeded, else the
// server under repair, which has nothing else to do, else any.
func (s *standing) aggregator(candidates ServerSet, lost int) (int, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()

	for _, preferred := range []ServerSet{s.proven, ServerSet(0).With(lost), candidates} {
		if both := candidates & preferred; both != 0 {
			return both.Indexes()[0], true
		}
	}

	return 0, false
}

// agents has the client of each server that can compute, and otherwise nil.
type agents [MaxServers]*agent.Client

func (c *Cluster) agents(r Record) agents {
	var found agents

	for _, server := range r.Holders().Indexes() {
		if provider, ok := c.stores[server].(agent.Provider); ok && !c.standing.resting(server) {
			found[server] = provider.Agent()
		}
	}

	return found
}

func (a agents) servers() ServerSet {
	var servers ServerSet

	for server, client := range a {
		if client != nil {
			servers = servers.With(server)
		}
	}

	return servers
}

// HasAgents says whether any holder of a segment can answer a check with a sketch now. A token
// is worth spending only then.
func (c *Cluster) HasAgents(r Record) bool {
	return c.agents(r).servers() != 0
}

// AreAgents says whether each of some servers is an agent, in good standing or not.
func (c *Cluster) AreAgents(servers ServerSet) bool {
	return !slices.ContainsFunc(servers.Indexes(), func(server int) bool {
		provider, ok := c.stores[server].(agent.Provider)
		return !ok || provider.Agent() == nil
	})
}

// expose names agents that computed a wrong answer, and leaves them out.
func (c *Cluster) expose(r Record, liars ServerSet, what string, report *Report) {
	c.standing.rest(liars)
	report.Lied |= liars

	for _, server := range liars.Indexes() {
		report.explain(server, fmt.Errorf("server %d: its agent sent a wrong %s for segment %s; check or replace the agent",
			r.number(server), what, r.ID))
	}
}

// selection describes rows of some of one server's chunks to its agent.
func (r Record) selection(chunks []int, rows []Range) agent.Selection {
	s := agent.Selection{Name: r.ShardName(r.serverOf(chunks[0]))}

	for _, chunk := range chunks {
		s.Chunks = append(s.Chunks, int64(r.blockOffset(chunk%r.code.PerServer(), 0)))
	}

	for _, span := range rows {
		s.Spans = append(s.Spans, agent.Span{span.Start, span.length()})
	}

	return s
}
