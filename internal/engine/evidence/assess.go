package evidence

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/mountpoint"
	"github.com/fmsrfs/fmsrfs/internal/base/paths"
	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
)

// Uploads says how uploads stand.
type Uploads interface{ Stalled() error }

// Scope is what a verdict is about. The zero value is the whole archive.
type Scope struct {
	// Segments is nil for all of them.
	Segments func(segment.ID) bool
	// Paths are the files and trees that are searched for losses; none means all.
	Paths []string
	// ServersOnly spares that search.
	ServersOnly bool
}

// Has reports whether a segment is in the scope.
func (s Scope) Has(id segment.ID) bool { return s.Segments == nil || s.Segments(id) }

// Assessor puts the facts together. It asks no server.
type Assessor struct {
	Parts
	// BackupDue is how old the last snapshot may be by Now; 0 for any age.
	BackupDue time.Duration
	// BackupRetired are the series that are no longer made.
	BackupRetired []string
	Now           func() time.Time

	// An auditor has neither files nor uploads.
	files   *Files
	uploads Uploads

	mu     sync.Mutex // guards the fields below
	losses losses
	named  namedLosses
}

// NewAssessor returns the assessor of an owner's home, or with nil files and uploads an auditor's.
func NewAssessor(parts Parts, files *Files, uploads Uploads) *Assessor {
	return &Assessor{Parts: parts, files: files, uploads: uploads}
}

// Verdict judges what is known now.
func (a *Assessor) Verdict(ctx context.Context, scope Scope) (health.Verdict, error) {
	e, err := a.Evidence(ctx, scope)
	return health.Judge(e), err
}

// Evidence returns what is known now.
func (a *Assessor) Evidence(ctx context.Context, scope Scope) (health.Evidence, error) {
	need, err := a.SentQuorum()
	if err != nil {
		return health.Evidence{}, err
	}

	roster := a.Pool.Roster()
	e := health.Evidence{Role: a.role(), Need: need, Layout: roster.Layout, Groups: a.Groups(), Servers: make([]health.Server, segment.MaxServers),
		Pending: a.Spool.Pending() > 0, Commit: a.Sent().Number,
	}
	if a.uploads != nil && e.Pending && e.Role == health.Writer {
		if stalled := a.uploads.Stalled(); stalled != nil {
			e.UploadError = stalled.Error()
		}
	}

	unproven := a.Unproven()
	for _, i := range roster.Members().Indexes() {
		e.Servers[i] = a.serverFacts(i, a.Pool.Servers[i], !unproven.Has(i))
		e.Servers[i].Number, e.Servers[i].Leaving = roster.Number(i), roster.Leaving.Has(i)
	}

	_, e.Rotating = a.Rotating()
	e.KeyReplaced, e.Unswept = a.KeyReplaced(), a.Identity().Unswept

	key, err := a.Ledger.Key()
	if e.PassphraseLost, e.PassphraseChanged = key.Lost, key.Displaced != ""; err != nil {
		return e, err
	}

	forks, err := a.Forks()
	if e.Role == health.Writer {
		e.Forks = len(forks)
	}
	if err != nil || !a.Spool.Loaded() {
		return e, err
	}

	if err := a.backupAge(&e); err != nil {
		return e, err
	}
	if err := a.addSegments(ctx, &e, scope); err != nil || a.files == nil || scope.ServersOnly || len(scope.Paths) > 0 {
		return e, err
	}
	notices, err := ledger.Notices(a.Spool)
	e.Notices = append(notices, e.Notices...)
	return e, err
}

func (a *Assessor) role() health.Role {
	switch {
	case a.files == nil:
		return health.Auditor
	case a.Identity().Pinned:
		return health.Pinned
	case a.Identity().Follows():
		return health.Follower
	case a.Superseded():
		return health.Superseded
	default:
		return health.Writer
	}
}

func (a *Assessor) serverFacts(i int, server *servers.Server, proven bool) health.Server {
	known := a.Ledger.Server(i)
	facts := health.Server{
		Proven: proven, CatalogGaps: known.Catalog, Uncommitted: known.RepairedBy > a.Sent().Number && known.RepairedBy <= a.Index.Head().Number,
		ReadRefusal: known.ReadRefusal, Full: known.Full, KeepsVersions: server.KeepsVersions(),
	}

	if failure := server.WriteFailure(); failure != nil {
		facts.WriteRefusal, facts.Full = failure.Error(), errors.Is(failure, cloudio.ErrFull)
	}

	if lock := server.Lock(); lock > 0 && a.role() == health.Writer {
		facts.LocksEnd = known.Locks.End(server.URL(), lock)
		facts.LocksShort = time.Until(facts.LocksEnd) < lock/2
	}

	SetAnswer(&facts, server.Condition())
	if server.Condition().LaterKey && !a.KeyReplaced() {
		facts.Answer, facts.Cause = health.NoArchive, "its descriptor names a key that is not the archive's"
	} else if facts.Answer == health.NoArchive {
		facts.Unmounted = a.Unmounted(i)
	}
	return facts
}

// Unmounted returns where a directory server used to have a disk of its own, if none is there now.
func (p Parts) Unmounted(server int) string {
	disk := p.Ledger.Server(server).Disk
	if disk == "" || mountpoint.Holding(disk) == disk {
		return ""
	}

	// The server may have been given another address by hand.
	if dir, isLocal := dial.LocalPath(p.Pool.Servers[server].URL()); !isLocal || !paths.Within(paths.Resolve(dir), disk) {
		return ""
	}
	return disk
}

// SetAnswer enters how a server answered a probe.
func SetAnswer(facts *health.Server, condition servers.Condition) {
	facts.Cause = condition.Reason

	switch condition.State {
	case servers.OK:
		facts.Answer = health.Answers
	case servers.Damaged:
		facts.Answer = health.DescriptorDamaged
	case servers.Blank:
		facts.Answer = health.NoArchive
	default:
		facts.Answer = health.NoAnswer
	}
}

func (a *Assessor) addSegments(ctx context.Context, e *health.Evidence, scope Scope) error {
	briefs, lost, err := a.lossesNow(ctx)
	if err != nil {
		return err
	}

	if a.files != nil && !scope.ServersOnly && (len(lost.segments) > 0 || a.Identity().Gaps) {
		if e.LostFiles, e.Notices, err = a.lostFiles(ctx, lost, scope); err != nil {
			return err
		}
	}

	if err := a.addSpreads(e, lost); err != nil {
		return err
	}

	addWanting(e, briefs, lost, scope)

	for id, blobs := range lost.segments {
		if blobs.lost > 0 && scope.Has(id) {
			e.LostSegments++
		}
	}
	return nil
}

func addWanting(e *health.Evidence, briefs ledger.Briefs, lost losses, scope Scope) {
	add := func(brief ledger.Brief, count int64, spent bool) {
		// While files are lost, the servers that lost them are named.
		if brief.Wanting() == 0 || (spent && len(e.LostFiles) == 0) {
			return
		}

		e.DegradedSegments += count
		for _, server := range brief.Wanting().Indexes() {
			if e.Servers[server].BadShards += count; spent {
				e.Servers[server].Hopeless += count
			}
		}
	}

	// This runs after every new fact, and a wiped server brings one for each segment.
	if scope.Segments == nil && len(lost.segments) == 0 {
		for brief, count := range briefs.Kinds {
			add(brief, count, false)
		}
		return
	}

	for id, brief := range briefs.All {
		if scope.Has(id) {
			add(brief, 1, lost.isSpent(id))
		}
	}
}

// addSpreads leaves out the segments that hold nothing that can be read: no remedy would help them.
func (a *Assessor) addSpreads(e *health.Evidence, lost losses) error {
	tally, err := a.Index.Tally()
	if err != nil {
		return err
	}

	spent := make(map[local.Spread]int64)
	for id, s := range lost.segments {
		if lost.isUnreadable(id) {
			spent[s.spread]++
		}
	}

	roster := a.Pool.Roster()
	for spread, sum := range tally.Spreads {
		if sum.Segments <= spent[spread] {
			continue
		}

		e.Spreads = append(e.Spreads, health.Spread{Holders: spread.Holders, Need: spread.Layout.Need})
		if spread.IsOutdated(roster) {
			e.Outdated += sum.Segments - spent[spread]
		}
	}
	return nil
}
