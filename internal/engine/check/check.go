// Package check finds what is wrong: Chen and Lee's Check, over a whole archive. It samples
// or reads the segments, compares the catalog's copies, and has the findings recorded. It
// changes nothing on the servers.
package check

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"math"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/progress"
	"github.com/fmsrfs/fmsrfs/internal/engine/evidence"
	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	parallelChecks = 8

	// A spot check reads about this share of what its sample does from the
	// catalog's copies, and at least MinCatalogBytes.
	catalogShare    = 0.25
	MinCatalogBytes = 30 << 10
)

// Options are archive.CheckOptions.
type Options struct {
	Paths              []string
	Sample             float64
	Confidence, Damage float64
	Full, Repair       bool
	CheckBlock         int64
	Part, Parts        int
	Aimed              bool
}

// Complete validates the options, and fills in what they leave open.
func (o *Options) Complete(defaultSample float64) error {
	isShare := func(v float64) bool { return v >= 0 && v <= 1 }

	switch {
	case !isShare(o.Sample) || !isShare(o.Confidence) || !isShare(o.Damage):
		return errkind.Invalidf("the sample, the confidence and the damage are shares: give each between 0 and 100%%")
	case o.Aimed && (o.Full || o.Sample != 0 || o.CheckBlock != 0):
		return errkind.Invalidf("an aimed check takes its size from the confidence; it goes with neither --full, --sample nor --check-block")
	case o.CheckBlock < 0:
		return errkind.Invalidf("the check block's size is negative")
	case o.Parts < 0 || o.Part > o.Parts || o.Part < min(o.Parts, 1):
		return errkind.Invalidf("there is no part %d of %d; parts count from 1", o.Part, o.Parts)
	}

	if o.Aimed || (o.Damage != 0 && o.Sample == 0) {
		o.Confidence = cmp.Or(o.Confidence, DefaultConfidence)
	}
	o.Damage, o.Sample = cmp.Or(o.Damage, DefaultDamage), cmp.Or(o.Sample, defaultSample)
	return nil
}

// Checker checks an archive.
type Checker struct {
	Examiner Examiner
	Comparer evidence.Comparer
	Assessor *evidence.Assessor
	Events   *ledger.Events
	// Files is nil for an auditor, who can name none.
	Files *evidence.Files
	// MaxBlock bounds the check block that a default sample grows to.
	MaxBlock int64
}

// Findings are what a check read and found.
type Findings struct {
	Scope evidence.Scope
	// Answered are the servers that took part, and Lied those whose agents computed wrongly.
	Answered, Lied segment.ServerSet
	Servers        []ServerFindings // by index

	Census    Census
	Samples   int64
	BytesRead int64
	Chances
	TokensLeft int64
}

// ServerFindings are those about one server.
type ServerFindings struct {
	BytesRead      int64
	DamagedCatalog int64
	// Unread counts the shards of a blank server, of which the ledger notes none.
	Unread int64
	Strays Strays
}

// run is a Check under way.
type run struct {
	Checker
	options Options

	mu sync.Mutex // guards the fields below
	Findings
	damaged int64 // segments
	bad     segment.ServerSet
}

// Check verifies a fresh random sample of rows on all servers, that every shard is there,
// and the copies of the catalog. The options are complete.
func (c Checker) Check(ctx context.Context, o Options) (Findings, error) {
	pool := c.Comparer.Pool
	r := &run{Checker: c, options: o}

	r.Servers = make([]ServerFindings, len(pool.Servers))
	for i, server := range pool.Servers {
		r.Servers[i].BytesRead = -server.Usage().BytesRead
	}

	var meter cloudio.Meter
	if err := r.run(cloudio.WithMeter(ctx, &meter), &meter); err != nil {
		return Findings{}, err
	}

	r.BytesRead = meter.Usage().BytesRead
	for i, server := range pool.Servers {
		r.Servers[i].BytesRead += server.Usage().BytesRead
	}

	bad := r.bad | r.Lied | pool.All()&^r.Answered
	c.Events.Add(ledger.Event{Kind: ledger.CheckEvent, BytesRead: r.BytesRead, Segments: r.Census.Segments, Damaged: r.damaged, Servers: pool.Numbers(bad)})
	return r.Findings, nil
}

func (r *run) run(ctx context.Context, meter *cloudio.Meter) (err error) {
	// Nothing else may read some of its tables for years.
	if len(r.options.Paths) == 0 {
		if err := r.Comparer.Index.Verify(); err != nil {
			return err
		}
	}

	r.Comparer.Pool.Retry()
	_, usable := r.Comparer.Pool.Probe(ctx)

	r.Comparer.CatchUpOrWarn(ctx)
	if r.Answered, err = r.Comparer.Survey(ctx, usable, false); err != nil {
		return err
	}
	if r.Scope, err = r.scope(ctx); err != nil {
		return err
	}

	sample, err := r.planSample(r.Scope, r.options, r.Answered)
	if err != nil {
		return err
	}
	r.Census, r.Samples, r.Chances = sample.Census, sample.count, sample.chances(r.options.Damage)

	if err := r.checkSegments(ctx, sample); err != nil || r.options.Part > 1 {
		return err
	}
	return r.checkCatalog(ctx, meter.Usage().BytesRead)
}

func (r *run) scope(ctx context.Context) (scope evidence.Scope, err error) {
	o := r.options
	if scope.Paths = o.Paths; len(o.Paths) > 0 {
		if scope.Segments, err = r.Files.SegmentsOf(ctx, o.Paths); err != nil {
			return scope, err
		}
	}

	// IDs are random and never change, so every home splits them alike.
	if inPaths := scope; o.Parts > 0 {
		scope.Segments = func(id segment.ID) bool {
			return inPaths.Has(id) && binary.BigEndian.Uint64(id[:])%uint64(o.Parts) == uint64(o.Part-1)
		}
	}
	return scope, nil
}

func (r *run) checkSegments(ctx context.Context, sample *Sample) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelChecks)
	advance := progress.Counter(ctx, "check", sample.Segments)

	listings, err := r.list(ctx)
	if err != nil {
		return err
	}

	// Beyond countedSegments of those that are passed over, their tokens are estimated.
	var passed, tokens int64
	asked := segment.NewSampler(sample.Segments, int64(cmp.Or(r.Comparer.Listed, askedSegments)))

	err = r.Examiner.Spool.EachSegment(segment.ID{}, func(record segment.Record) error {
		if !r.Scope.Has(record.ID) {
			return nil
		}

		e := Examination{Whole: r.options.Full, Usable: r.Answered}
		if !e.Whole {
			e.Rows = sample.RowsOf(record)
		}
		if !e.Whole && len(asked.Take(1)) == 0 {
			e.Listed = r.listedBy(listings, record)
		}

		// Most segments of a large archive end here.
		if len(e.Rows) == 0 && e.Listed == record.Holders() {
			advance()
			if passed++; passed > countedSegments {
				return ctx.Err()
			}

			left, err := r.Examiner.Tokens.Left(record)
			tokens += int64(left)
			return err
		}

		group.Go(func() error {
			defer advance()
			return r.checkSegment(ctx, record, e)
		})
		return ctx.Err()
	})

	err = cmp.Or(group.Wait(), err)
	r.TokensLeft += tokens * max(passed, countedSegments) / countedSegments
	return err
}

func (r *run) checkSegment(ctx context.Context, record segment.Record, e Examination) (err error) {
	x := r.Examiner
	if len(e.Rows) > 0 && x.Cluster.HasAgents(record) {
		if e.Token, err = x.Tokens.Take(record); err != nil {
			return err
		}
	}

	report, err := x.Examine(ctx, record, e)
	if err != nil || !x.Spool.IsCurrent(record) {
		return err
	}
	err = r.countTokens(record)

	r.mu.Lock()
	defer r.mu.Unlock()

	r.Lied |= report.Lied
	for _, server := range (x.Pool.Blank() & report.Missing).Indexes() {
		r.Servers[server].Unread++
	}

	bad := report.Missing | report.Corrupt | record.Missing
	if r.bad |= bad | report.Unreachable; bad != 0 {
		r.damaged++
	}
	return err
}

func (r *run) countTokens(record segment.Record) error {
	tokens, err := r.Examiner.Tokens.Left(record)

	r.mu.Lock()
	defer r.mu.Unlock()
	r.TokensLeft += int64(tokens)
	return err
}

func (r *run) checkCatalog(ctx context.Context, sampled int64) error {
	budget := max(int64(catalogShare*float64(sampled)), MinCatalogBytes)
	if r.options.Full {
		budget = math.MaxInt64
	}

	found, err := r.Comparer.CompareCatalog(ctx, r.Answered, budget, false)
	r.bad |= found.Unreachable | found.Faulty()

	for _, fault := range found.Faults {
		for _, server := range fault.Servers.Indexes() {
			r.Servers[server].DamagedCatalog++
		}
	}

	r.findStrays(ctx, found.Key.Newest.Name)
	return errors.Join(err, r.Comparer.Ledger.Doubt(found.Unreachable, false))
}

// Conclusion is how things stand after a check, and after any repair that followed it.
type Conclusion struct {
	health.Verdict
	// Missing and Altered count shards, by server.
	Missing, Altered []int64
}

// Conclude judges what is known now of the findings' scope.
func (c Checker) Conclude(ctx context.Context, f Findings) (Conclusion, error) {
	e, err := c.Assessor.Evidence(ctx, f.Scope)
	if err != nil {
		return Conclusion{}, err
	}
	spent, err := c.Assessor.Spent(ctx)
	if err != nil {
		return Conclusion{}, err
	}

	result := Conclusion{Missing: make([]int64, len(e.Servers)), Altered: make([]int64, len(e.Servers))}
	briefs, _ := c.Assessor.Ledger.Briefs()

	for id, brief := range briefs.All {
		// The shards of a lost segment are counted while a file is among the losses.
		if !f.Scope.Has(id) || (spent(id) && len(e.LostFiles) == 0) {
			continue
		}

		for _, server := range (brief.Absent | brief.Unwritten).Indexes() {
			result.Missing[server]++
		}
		for _, server := range (brief.Bad &^ brief.Absent).Indexes() {
			result.Altered[server]++
		}
	}

	for i := range e.Servers {
		result.Missing[i] = max(result.Missing[i], f.Servers[i].Unread)
		e.Servers[i].Lied = f.Lied.Has(i)
	}

	result.Verdict = health.Judge(e)
	return result, nil
}
