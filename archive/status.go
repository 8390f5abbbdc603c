package archive

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/evidence"
	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
)

const maxLostFiles = 100

// StatusOptions say how fresh a status must be.
type StatusOptions struct {
	// Probe asks the servers now, and compares those that are unproven with the catalog,
	// for a few seconds at most.
	Probe bool
	// Backups fills in the snapshots' series, and the live and historic bytes.
	Backups bool
}

// Status is the state of an archive, as far as it is known without a check.
type Status struct {
	ID   string `json:"id"`
	Code string `json:"code"`
	Need int    `json:"need"`
	// Width is how many servers a new segment goes to. Code and Need are those of new segments too.
	Width int `json:"width"`
	// Layouts are those in use: that of new segments first, and any that a Reshape has yet to replace.
	Layouts []Layout `json:"layouts"`
	// KeyRotations counts the changes of the master key, and OldKeySegments those that a former one still opens.
	KeyRotations   int   `json:"key_rotations"`
	OldKeySegments int64 `json:"old_key_segments"`

	ReadOnly       bool   `json:"read_only"`
	ReadOnlyReason string `json:"read_only_reason"`

	LastCommitTime time.Time `json:"last_commit_time"`
	// BackupOverdue means that the last complete snapshot of some backup is older than backup_due in config.toml.
	BackupOverdue bool `json:"backup_overdue"`
	// The next five need StatusOptions.Backups. In a large archive, HistoryBytes is as of the last GC.
	LastSnapshotTime time.Time `json:"last_snapshot_time,omitzero"`
	Series           []Series  `json:"series"`
	LiveBytes        int64     `json:"live_bytes"`
	HistoryBytes     int64     `json:"history_bytes"`
	// Growth is up to 48 snapshots, spread evenly over all of them.
	Growth []Snapshot `json:"-"`

	// LockedUntil is when the first lock of an object in use may end. It is zero unless that is known of every server with a lock.
	LockedUntil time.Time `json:"locked_until,omitzero"`

	PendingBytes int64  `json:"pending_bytes"`
	Commit       uint64 `json:"commit"`
	UploadError  string `json:"upload_error"`

	Servers []ServerStatus `json:"servers"`
	// CanLose is how many more servers can fail now without any loss.
	CanLose int `json:"can_lose"`

	// Level is "good", "reduced" or "danger". Headline and Margin say why in a few words.
	Level    string   `json:"level"`
	Headline string   `json:"headline"`
	Margin   string   `json:"margin"`
	Advice   []Advice `json:"advice"`

	// LostFiles are the first hundred files of which some part is known to be unreadable.
	LostFiles []string `json:"lost_files"`
	Losses    []Loss   `json:"losses"`

	Segments         int64 `json:"segments"`
	DataBytes        int64 `json:"data_bytes"`
	StoredBytes      int64 `json:"stored_bytes"`
	DegradedSegments int64 `json:"degraded_segments"`
	LostSegments     int64 `json:"lost_segments"`
	Tokens           int64 `json:"tokens"`
	CacheBytes       int64 `json:"cache_bytes"`

	LastCheck time.Time     `json:"last_check,omitzero"`
	Checker   CheckerStatus `json:"checker"`
	Events    []Event       `json:"events"`
}

// Layout is the coding of some segments.
type Layout struct {
	Width    int    `json:"width"`
	Need     int    `json:"need"`
	Code     string `json:"code"`
	Segments int64  `json:"segments"`
}

// Series is the snapshots of one name.
type Series struct {
	Count  int      `json:"count"`
	Oldest Snapshot `json:"oldest"`
	Newest Snapshot `json:"newest"`
}

// ServerStatus is the state of one server. Its traffic counts from Open.
type ServerStatus struct {
	Server int    `json:"server"`
	URL    string `json:"url"`
	// State is "ok", "unproven", "damaged", "blank" or "unreachable".
	State         string `json:"state"`
	Reason        string `json:"reason"`
	DamagedShards int64  `json:"damaged_shards"`
	StoredBytes   int64  `json:"stored_bytes"`
	BytesRead     int64  `json:"bytes_read"`
	BytesWritten  int64  `json:"bytes_written"`
	Requests      int64  `json:"requests"`
	// Full means that it has refused a write for lack of room. It can still be read.
	Full bool `json:"full"`
	// LockedUntil is zero without a lock, and until this home has extended it once.
	LockedUntil time.Time `json:"locked_until,omitzero"`

	// Capacity is 0 for no limit. Leaving means that its removal is unfinished.
	Capacity int64  `json:"capacity"`
	Group    string `json:"group"`
	Leaving  bool   `json:"leaving"`
}

// Advice is one step back towards health.
type Advice struct {
	// Text leads up to the command, as in "to rebuild it, run".
	Text string `json:"text"`
	// Command is the arguments of fmsrfs, if any. URL in it stands for a new, empty place.
	Command string `json:"command"`
	// Elsewhere means that the command is for another home.
	Elsewhere bool `json:"elsewhere,omitempty"`
}

// Loss is changes that were lost before they were committed. It is reported until Acknowledge.
type Loss struct {
	Time  time.Time `json:"time"`
	Cause string    `json:"cause"`
	// Files are those that are known to be missing or outdated. There may be others.
	Files []string `json:"files"`
}

// CheckerStatus is how far the idle-time checker is.
type CheckerStatus struct {
	Enabled bool `json:"enabled"`
	// Coverage is the share of the archive that the current sweep has read.
	Coverage float64 `json:"coverage"`
	// Unchecked counts its segments of which a server did not give its shard. Such a sweep does not finish.
	Unchecked     int64     `json:"unchecked_segments"`
	SweepStarted  time.Time `json:"sweep_started,omitzero"`
	LastSweep     time.Time `json:"last_sweep,omitzero"`
	BytesToday    int64     `json:"bytes_today"`
	RequestsToday int64     `json:"requests_today"`
	// UnseenSeconds is how long damage that is aimed at one segment could stay unseen from now on, if
	// the checker runs and files are seldom in use. It is 0 if the settings turn the checker off.
	UnseenSeconds int64 `json:"aimed_unseen_seconds"`
}

// Event is a finished check or repair.
type Event struct {
	Time time.Time `json:"time"`
	// Kind is "check" or "repair".
	Kind         string `json:"kind"`
	BytesRead    int64  `json:"bytes_read"`
	BytesWritten int64  `json:"bytes_written"`
	Segments     int64  `json:"segments"`
	// Damaged counts the segments in which a check found damage.
	Damaged int64 `json:"damaged"`
	// Servers are those that were found bad, or repaired.
	Servers []int `json:"servers"`
}

// Status returns the archive's state.
func (a *Archive) Status(ctx context.Context, o StatusOptions) (Status, error) {
	verdict, err := a.verdict(ctx, o.Probe)
	if err != nil {
		return Status{}, err
	}
	census, tokens, err := a.totals.Get()
	if err != nil {
		return Status{}, err
	}

	id, known := a.state.Identity(), verdict.Evidence
	s := Status{
		ID: id.Archive, Code: known.Layout.Code.String(), Need: known.Layout.Need, Width: known.Layout.Servers,
		PendingBytes: a.state.Spool.Pending() + a.tree.Buffered(), Commit: a.committer.Sent().Number, UploadError: known.UploadError,
		Servers: a.serverStatuses(verdict), CanLose: verdict.CanLose,
		Level: string(verdict.Level), Headline: verdict.Headline, Margin: verdict.Margin, Advice: advice(verdict.Advice),
		LostFiles: known.LostFiles[:min(len(known.LostFiles), maxLostFiles)], Losses: losses(known.Notices),
		Segments: census.Segments, DataBytes: census.DataBytes, StoredBytes: census.StoredBytes, Tokens: tokens,
		DegradedSegments: known.DegradedSegments, LostSegments: known.LostSegments,
		LastCommitTime: a.committer.Sent().Time, BackupOverdue: known.BackupOverdue,
		CacheBytes: a.readCache.Size(), Checker: CheckerStatus(a.scrubber.Status(census)),
	}
	if err := a.addLayouts(&s, known.Layout); err != nil {
		return s, err
	}

	for _, server := range s.Servers {
		if end := server.LockedUntil; !end.IsZero() && (s.LockedUntil.IsZero() || end.Before(s.LockedUntil)) {
			s.LockedUntil = end
		}
	}

	if slices.ContainsFunc(known.Servers, func(server health.Server) bool { return server.LocksShort && server.LocksEnd.IsZero() }) {
		s.LockedUntil = time.Time{}
	}
	if refusal := a.state.Spool.Refusal(); refusal != nil {
		s.ReadOnly, s.ReadOnlyReason = true, refusal.Error()
	}

	if o.Backups && a.state.Spool.Loaded() {
		if err := a.addBackups(ctx, &s); err != nil {
			return s, err
		}
	}

	events, err := a.events.All()
	for _, event := range events {
		if s.Events = append(s.Events, Event(event)); event.Kind == ledger.CheckEvent {
			s.LastCheck = event.Time
		}
	}
	return s, err
}

func (a *Archive) addBackups(ctx context.Context, s *Status) error {
	const samples = 48

	snapshots, err := a.snapshots()
	if err != nil {
		return err
	}

	series := make(map[string]Series)
	for i, snapshot := range snapshots {
		known := series[snapshot.Name]
		series[snapshot.Name], s.LastSnapshotTime = Series{known.Count + 1, cmp.Or(known.Oldest, snapshot), snapshot}, snapshot.Time

		if (i+1)*samples/len(snapshots) > len(s.Growth) {
			s.Growth = append(s.Growth, snapshot)
		}
	}
	s.Series = slices.SortedFunc(maps.Values(series), func(a, b Series) int { return cmp.Compare(b.Newest.Commit, a.Newest.Commit) })

	space, err := a.browser.Space(ctx, s.DataBytes)
	s.LiveBytes, s.HistoryBytes = space.Live, space.History
	return err
}

func (a *Archive) verdict(ctx context.Context, probe bool) (health.Verdict, error) {
	var answers []servers.Condition
	if probe {
		var err error
		if answers, err = a.comparer.Glance(ctx); err != nil && !errors.Is(err, ErrReadOnly) {
			a.logger.WithError(err).Warn("could not compare the servers with the catalog")
		}
	}

	known, err := a.assessor.Evidence(ctx, evidence.Scope{})
	for i, answer := range answers {
		if answer.State != "" && !answer.Usable() {
			evidence.SetAnswer(&known.Servers[i], answer)
		}
	}
	return health.Judge(known), err
}

func (a *Archive) addLayouts(s *Status, wanted catalog.Shape) error {
	tally, err := a.state.Index.Tally()
	if err != nil {
		return err
	}

	s.KeyRotations = a.remote.Keys().Rotations()
	s.OldKeySegments = tally.Where(func(spread local.Spread) bool { return spread.Key < s.KeyRotations }).Segments

	counts := make(map[catalog.Shape]int64)
	for spread, sum := range tally.Spreads {
		counts[spread.Layout] += sum.Segments
	}

	layout := func(l catalog.Shape) Layout { return Layout{l.Servers, l.Need, l.Code.String(), counts[l]} }
	for other := range counts {
		if other != wanted {
			s.Layouts = append(s.Layouts, layout(other))
		}
	}

	slices.SortFunc(s.Layouts, func(a, b Layout) int { return cmp.Or(a.Width-b.Width, a.Need-b.Need, cmp.Compare(a.Code, b.Code)) })
	s.Layouts = slices.Insert(s.Layouts, 0, layout(wanted))
	return nil
}

func (a *Archive) serverStatuses(verdict health.Verdict) (statuses []ServerStatus) {
	var held [segment.MaxServers]int64
	if tally, err := a.state.Index.Tally(); err == nil { // the verdict has met any error
		held = tally.Held
	}

	for _, i := range verdict.Evidence.InOrder() {
		server, facts := a.remote.Pool.Servers[i], verdict.Evidence.Servers[i]
		judged, usage := verdict.Servers[i], server.Usage()

		statuses = append(statuses, ServerStatus{
			Server: facts.Number, URL: server.URL(), State: string(judged.State), Reason: judged.Reason, Full: judged.Full,
			DamagedShards: facts.BadShards, StoredBytes: held[i],
			BytesRead: usage.BytesRead, BytesWritten: usage.BytesWritten, Requests: usage.Requests,
			LockedUntil: facts.LocksEnd, Capacity: server.Setting().Capacity, Group: verdict.Evidence.Groups[i], Leaving: facts.Leaving,
		})
	}
	return statuses
}

func advice(steps []health.Advice) (public []Advice) {
	for _, step := range steps {
		public = append(public, Advice(step))
	}
	return public
}

func losses(notices []health.Notice) (public []Loss) {
	for _, notice := range notices {
		public = append(public, Loss(notice))
	}
	return public
}
