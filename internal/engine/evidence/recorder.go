// Package evidence gathers the facts that package health judges. Its Recorder enters what
// reads and checks meet, its Comparer proves servers against the catalog, and its Assessor
// puts it all before the judge. It writes to no server.
package evidence

import (
	"context"
	"errors"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// refreshPatience bounds the pause between the two tries of a read.
const refreshPatience = 3 * time.Second

// Parts are what this package works on.
type Parts struct {
	*commit.Follower
	Tokens ledger.Tokens
}

// Recorder enters findings in the ledger. It is a blobstore.Health.
type Recorder struct{ Parts }

// Note enters a report. A whole report has seen every byte, so it also voids what it
// did not find.
func (r Recorder) Note(ctx context.Context, record segment.Record, report segment.Report, whole bool) error {
	missing := report.Missing &^ record.Missing
	if missing != 0 || len(report.Lost) > 0 {
		r.CatchUpOrWarn(ctx)
	}
	if !r.Spool.IsCurrent(record) {
		return nil
	}

	answering := r.answering(ctx, missing|report.Unreachable)
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := r.noteSilent(record, report, (missing|report.Unreachable)&r.Pool.All()&^answering, report.Unreachable&answering); err != nil {
		return err
	}

	if len(report.Tokens) > 0 {
		if err := r.Tokens.Renew(record.ID, report.Tokens); err != nil {
			return err
		}
	}

	void := r.Pool.Void()
	return r.Ledger.Note(ledger.Finding{Record: record, Edit: func(facts *health.Segment) {
		if whole {
			facts.Bad &= report.Unreachable | missing
		}
		facts.Found(missing&answering, report.Corrupt&^missing)

		if report.Older != 0 {
			facts.Bridge = health.Bridge{Holders: report.Older, Over: report.Missing | record.Missing}
		} else if whole && report.Unreachable == 0 {
			facts.Bridge = health.Bridge{}
		}
		if whole && report.Judged && report.Unreachable == 0 {
			facts.Judge(report.Spoilt, len(report.Lost) == 0)
		}

		// With too few shards the loss follows from that, and ends if one comes back.
		switch facts.Unwritten = record.Missing; {
		case facts.Gone(void):
		case len(report.Lost) > 0 || (whole && report.Unreachable == 0):
			facts.Lost, facts.Without = report.Lost, missing
		}
	}})
}

// answering leaves out the servers that are blank or down. An unplugged disk lacks
// every object, and none of them needs rebuilding when it comes back.
func (p Parts) answering(ctx context.Context, set segment.ServerSet) segment.ServerSet {
	set &= p.Pool.All()
	for _, i := range set.Indexes() {
		server := p.Pool.Servers[i]
		if !server.Condition().Usable() || !server.Probe(ctx, 0).Usable() {
			set = set.Without(i)
		}
	}
	return set
}

// noteSilent makes the servers that gave no shard unproven. Those that show their
// descriptor all the same must later give this very shard.
func (r Recorder) noteSilent(record segment.Record, report segment.Report, away, refusing segment.ServerSet) error {
	if err := r.Ledger.Doubt(away|refusing, false); err != nil {
		return err
	}

	return r.Ledger.Edit(refusing, func(server int, facts *ledger.Server) {
		if facts.ReadRefusal != "" {
			return
		}
		if facts.ReadRefusal, facts.Refused = "a request failed", record.ID; report.Causes != nil && report.Causes[server] != nil {
			facts.ReadRefusal = report.Causes[server].Error()
		}
	})
}

// ReadMet implements blobstore.Health.
func (r Recorder) ReadMet(ctx context.Context, record segment.Record, report segment.Report) {
	if report.Missing|report.Corrupt|report.Unreachable == 0 {
		return
	}

	report.Lost = nil // a read sees only its own range
	if err := r.Note(ctx, record, report, false); err != nil && ctx.Err() == nil {
		r.Logger.WithError(err).Warn("could not record damage")
	}
}

// ReadLost implements blobstore.Health.
func (r Recorder) ReadLost(at catalog.Location, spoilt bool) error {
	record, err := r.Spool.Segment(at.Segment)
	if errors.Is(err, local.ErrNoRow) {
		record.ID = at.Segment // it is still in the spool
	} else if err != nil {
		return err
	}

	void := r.Pool.Void()
	return r.Ledger.Note(ledger.Finding{Record: record, Edit: func(facts *health.Segment) {
		if spoilt || record.Size == 0 {
			facts.Spoil(at)
		} else if !facts.Gone(void) {
			facts.Lose(at, facts.Absent|void&record.Holders())
		}
	}})
}

// Refresh implements blobstore.Health.
func (r Recorder) Refresh(ctx context.Context) {
	probing, cancel := context.WithTimeout(ctx, refreshPatience)
	defer cancel()

	r.Pool.Probe(probing)
	r.CatchUpOrWarn(ctx)
}

// CanLeanOn implements blobstore.Health.
func (r Recorder) CanLeanOn(id segment.ID) bool {
	brief, void := r.Ledger.Brief(id), r.Pool.Void()

	if brief == (ledger.Brief{}) {
		if thinned, err := r.tooThin(void); !thinned {
			return err == nil
		}

		// One that is still in the spool has no record.
		record, err := r.Index.Segment(id)
		if brief.Shards = brief.Of(record); err != nil && !errors.Is(err, local.ErrNoRow) {
			return false
		}
	}
	return health.CanLeanOn(brief.Shards, brief.HasLoss, void)
}

// CanLeanOnAll implements blobstore.Health.
func (r Recorder) CanLeanOnAll() bool {
	briefs, _ := r.Ledger.Briefs()
	for id := range briefs.All {
		if !r.CanLeanOn(id) {
			return false
		}
	}
	thinned, err := r.tooThin(r.Pool.Void())
	return !thinned && err == nil
}

// Loses implements blobstore.Health.
func (r Recorder) Loses(at catalog.Location) bool {
	facts, err := r.Ledger.Segment(at.Segment)
	return err != nil || facts.Loses(at) || facts.Gone(^r.Pool.All())
}
