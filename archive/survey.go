package archive

import (
	"cmp"
	"context"
	"encoding/binary"
	"math"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/progress"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/damage"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
)

const (
	parallelChecks = 8
	// A spot check reads about this share of what its sample does from the
	// catalog's copies, and at least minCatalogCheck bytes.
	catalogShare    = 0.25
	minCatalogCheck = 24 << 10
)

// survey is a Check under way.
type survey struct {
	a       *Archive
	options CheckOptions
	in      scope
	usable  segment.ServerSet
	before  []cloudio.Usage

	mu          sync.Mutex // guards the fields below
	result      CheckResult
	damaged     int64 // segments
	unreachable segment.ServerSet
	lied        segment.ServerSet
}

func newSurvey(a *Archive, o CheckOptions) *survey {
	s := &survey{a: a, options: o, result: CheckResult{Damage: o.Damage}}
	for i, server := range a.pool.Servers {
		s.before = append(s.before, server.Usage())
		s.result.Servers = append(s.result.Servers, ServerCheck{Server: i + 1})
	}
	return s
}

func (s *survey) run(ctx context.Context) (err error) {
	var meter cloudio.Meter
	ctx = cloudio.WithMeter(ctx, &meter)

	if s.in, err = s.scope(ctx); err != nil {
		return err
	}
	sample, err := s.a.checkSample(s.in, s.options)
	if err != nil {
		return err
	}

	s.a.pool.Retry()
	_, s.usable = s.a.pool.Probe(ctx)

	if err := s.checkSegments(ctx, sample); err != nil {
		return err
	}
	if s.options.Part <= 1 {
		err = s.checkCatalog(ctx, meter.Usage().BytesRead)
	}

	r := &s.result
	r.Segments, r.Samples, r.StoredBytes = sample.segments, sample.count, sample.storedBytes
	r.DetectionProbability, r.BytesRead = sample.detection(s.options.Damage), meter.Usage().BytesRead
	for i, server := range s.a.pool.Servers {
		r.Servers[i].BytesRead = server.Usage().BytesRead - s.before[i].BytesRead
	}
	return err
}

func (s *survey) scope(ctx context.Context) (scope, error) {
	o, inPaths := s.options, everySegment

	if len(o.Paths) > 0 {
		var err error
		if inPaths, err = s.a.segmentsOf(ctx, o.Paths); err != nil {
			return nil, err
		}
	}

	// IDs are random and never change, so every home splits them alike.
	return func(id segment.ID) bool {
		return inPaths(id) && (o.Parts == 0 || binary.BigEndian.Uint64(id[:])%uint64(o.Parts) == uint64(o.Part-1))
	}, nil
}

func (s *survey) checkSegments(ctx context.Context, sample *sample) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelChecks)

	advance := progress.Counter(ctx, "check", sample.segments)
	err := s.a.eachSegment(segment.ID{}, func(record segment.Record) error {
		if !s.in(record.ID) {
			return nil
		}

		e := examination{whole: s.options.Full, usable: s.usable}
		if !e.whole {
			e.rows = sample.rowsOf(record)
		}
		group.Go(func() error {
			defer advance()
			return s.checkSegment(ctx, record, e)
		})
		return ctx.Err()
	})
	return cmp.Or(group.Wait(), err)
}

func (s *survey) checkSegment(ctx context.Context, record segment.Record, e examination) (err error) {
	if len(e.rows) > 0 && s.a.cluster.HasAgents() {
		if e.token, err = s.a.tokens.take(record); err != nil {
			return err
		}
	}

	report, err := s.a.examine(ctx, record, e)
	if err != nil || !s.a.isCurrent(record) {
		return err
	}
	tokens, err := s.a.tokens.left(record)
	if err != nil {
		return err
	}
	mark, err := s.a.ledger.Get(record.ID)

	s.mu.Lock()
	defer s.mu.Unlock()

	s.result.TokensLeft += int64(tokens)
	s.unreachable |= report.Unreachable
	s.lied |= report.Lied
	if mark.Abandoned {
		return err
	}

	missing := report.Missing | record.Missing
	for _, server := range missing.Indexes() {
		s.result.Servers[server].MissingShards++
	}
	for _, server := range (report.Corrupt &^ missing).Indexes() {
		s.result.Servers[server].DamagedShards++
	}
	if missing|report.Corrupt != 0 {
		s.damaged++
	}
	return err
}

func (s *survey) checkCatalog(ctx context.Context, sampled int64) error {
	budget := max(int64(catalogShare*float64(sampled)), minCatalogCheck)
	if s.options.Full {
		budget = math.MaxInt64
	}

	inspection, err := s.a.inspectCatalog(ctx, s.usable, budget)
	s.unreachable |= inspection.Unreachable

	for _, fault := range inspection.Faults {
		for _, server := range fault.Servers.Indexes() {
			s.result.Servers[server].DamagedCatalog++
		}
	}
	return err
}

// bad returns the servers on which this check found anything wrong.
func (s *survey) bad() segment.ServerSet {
	bad := s.unreachable | s.lied | s.a.pool.All()&^s.usable
	for i, server := range s.result.Servers {
		if server.MissingShards+server.DamagedShards+server.DamagedCatalog > 0 || s.a.pool.Servers[i].Condition().State == servers.Damaged {
			bad = bad.With(i)
		}
	}
	return bad
}

func (s *survey) repair(ctx context.Context) error {
	if s.bad()&s.usable == 0 && s.a.ledger.Summary().Lost == 0 {
		return nil
	}

	repaired, err := s.a.mend(ctx, mending{unwritten: s.usable, damaged: s.usable, in: s.in})
	s.result.Repaired = &repaired

	summary := s.a.ledger.Summary()
	for _, i := range s.usable.Indexes() {
		server := &s.result.Servers[i]
		if err == nil || summary.Shards[i] == 0 {
			server.MissingShards, server.DamagedShards = 0, 0
		}
		if !summary.Flags[i].Catalog {
			server.DamagedCatalog = 0
		}
	}
	if err != nil {
		return err
	}
	return s.countUnmended()
}

// countUnmended adds the damage that the repair met in the shards that it read.
func (s *survey) countUnmended() error {
	return s.a.ledger.Each(func(id segment.ID, mark damage.Mark) error {
		if s.in(id) {
			for _, i := range (mark.Servers() & s.usable).Indexes() {
				s.result.Servers[i].DamagedShards++
			}
		}
		return nil
	})
}

func (s *survey) conclude(ctx context.Context) (result CheckResult, err error) {
	result, bad := s.result, s.bad()
	result.BadServers = bad.Numbers()

	statuses := s.a.serverStatuses()
	for i := range result.Servers {
		s.describe(&result.Servers[i], &statuses[i], bad.Has(i))
	}

	lostSegments := int64(0)
	if s.a.tree == nil {
		lostSegments = s.a.ledger.Summary().Lost // an auditor knows no files
	} else if result.LostFiles, err = s.a.lostFiles(ctx, s.options.Paths, s.in); err != nil {
		return CheckResult{}, err
	}

	switch {
	case lostSegments > 0:
		return result, errorOf(ErrLost, "%s cannot be recovered; tell the archive's owner", units.Count(lostSegments, "segment"))
	case len(result.LostFiles) > 0:
		return result, lostError(result.LostFiles)
	case bad != 0:
		return result, degraded(statuses, bad)
	}

	result.Healthy = true
	return result, nil
}

func (s *survey) describe(server *ServerCheck, status *ServerStatus, bad bool) {
	i := server.Server - 1

	switch {
	case !s.usable.Has(i):
	case !bad:
		status.State, status.Reason = string(servers.OK), ""
	case s.lied.Has(i):
		status.State, status.Reason = string(servers.Damaged), "its agent computed a wrong answer"
	case status.State != string(servers.OK):
	case s.unreachable.Has(i):
		status.State, status.Reason = string(servers.Unreachable), "some requests failed"
	default:
		status.State, status.Reason = string(servers.Damaged), units.Count(server.MissingShards, "shard")+" missing"
	}
	server.URL, server.State, server.Reason = status.URL, status.State, status.Reason
}
