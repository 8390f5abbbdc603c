package archive

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
)

const statusPatience = 3 * time.Second

// StatusOptions say how fresh a status must be.
type StatusOptions struct {
	// Probe asks the servers now, for a few seconds at most.
	Probe bool
}

// Status is the state of an archive, as far as it is known without a check.
type Status struct {
	ID   string `json:"id"`
	Code string `json:"code"`
	Need int    `json:"need"`

	ReadOnly       bool   `json:"read_only"`
	ReadOnlyReason string `json:"read_only_reason"`

	PendingBytes int64  `json:"pending_bytes"`
	Commit       uint64 `json:"commit"`
	UploadError  string `json:"upload_error"`

	Servers []ServerStatus `json:"servers"`
	// CanLose is how many more servers can fail now without any loss.
	CanLose int `json:"can_lose"`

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

// ServerStatus is the state of one server. Its traffic counts from Open.
type ServerStatus struct {
	Server int    `json:"server"`
	URL    string `json:"url"`
	// State is "ok", "damaged", "blank" or "unreachable".
	State         string `json:"state"`
	Reason        string `json:"reason"`
	DamagedShards int64  `json:"damaged_shards"`
	StoredBytes   int64  `json:"stored_bytes"`
	BytesRead     int64  `json:"bytes_read"`
	BytesWritten  int64  `json:"bytes_written"`
	Requests      int64  `json:"requests"`
}

// Status returns the archive's state.
func (a *Archive) Status(ctx context.Context, o StatusOptions) (Status, error) {
	shape, summary := a.identity.Shape, a.ledger.Summary()

	var answers []servers.Condition
	if o.Probe {
		probing, cancel := context.WithTimeout(ctx, statusPatience)
		defer cancel()
		answers, _ = a.pool.Probe(probing)
		_ = a.catchUp(probing) // the commit shown is then just older
	}

	s := Status{
		ID: a.identity.Archive, Code: shape.Code.String(), Need: shape.Need,
		PendingBytes: a.spool.Pending() + a.tree.Buffered(), Commit: a.sentHead().Number,
		Servers: a.serverStatuses(), CanLose: shape.Servers - shape.Need,
		DegradedSegments: summary.Segments, LostSegments: summary.Lost,
		CacheBytes: a.readCache.Size(), Checker: a.checker.status(),
	}
	if err := a.spool.Refusal(); err != nil {
		s.ReadOnly, s.ReadOnlyReason = true, err.Error()
	} else if err := a.spool.Stalled(); err != nil && s.PendingBytes > 0 {
		s.UploadError = err.Error()
	}

	err := a.totals.fill(a, &s)
	for i := range s.Servers {
		server := &s.Servers[i]
		if o.Probe && !answers[i].Usable() {
			server.State, server.Reason = string(answers[i].State), answers[i].Reason
		}
		if server.State != string(servers.OK) {
			s.CanLose = max(s.CanLose-1, 0)
		}
		server.StoredBytes = s.StoredBytes / int64(shape.Servers)
	}
	if err != nil {
		return s, err
	}

	s.Events, err = a.events.all()
	for _, event := range s.Events {
		if event.Kind == eventCheck {
			s.LastCheck = event.Time
		}
	}
	return s, err
}

// totalsCache spares each Status a scan of all segments.
type totalsCache struct {
	mu      sync.Mutex
	version [2]uint64 // the commit and the event count that these are for
	census  census
	tokens  int64
}

func (c *totalsCache) fill(a *Archive, s *Status) error {
	c.mu.Lock()
	defer c.mu.Unlock()

	if version := [2]uint64{a.index.Head().Number, a.events.added.Load()}; version != c.version {
		c.census, c.tokens = census{}, 0

		err := a.eachSegment(segment.ID{}, func(record segment.Record) error {
			tokens, err := a.tokens.left(record)
			c.census.add(record, 1)
			c.tokens += int64(tokens)
			return err
		})
		if err != nil {
			return err
		}
		c.version = version
	}

	s.Segments, s.DataBytes, s.StoredBytes, s.Tokens = c.census.segments, c.census.dataBytes, c.census.storedBytes, c.tokens
	return nil
}

// serverStatuses joins what the servers answer with the damage that is known.
func (a *Archive) serverStatuses() []ServerStatus {
	summary := a.ledger.Summary()
	statuses := make([]ServerStatus, len(a.pool.Servers))

	for i, server := range a.pool.Servers {
		condition, usage := server.Condition(), server.Usage()

		switch damaged := (servers.Condition{State: servers.Damaged}); {
		case condition.State != servers.OK:
		case summary.Flags[i].Rebuilding:
			condition, condition.Reason = damaged, "its repair is unfinished"
		case summary.Shards[i] > 0:
			condition, condition.Reason = damaged, units.Count(summary.Shards[i], "shard")+" missing or damaged"
		case summary.Flags[i].Catalog:
			condition, condition.Reason = damaged, "its copy of the catalog is incomplete"
		}

		statuses[i] = ServerStatus{
			Server: i + 1, URL: server.URL(), State: string(condition.State), Reason: condition.Reason,
			DamagedShards: summary.Shards[i], BytesRead: usage.BytesRead, BytesWritten: usage.BytesWritten, Requests: usage.Requests,
		}
	}
	return statuses
}

func badAmong(statuses []ServerStatus) (bad segment.ServerSet) {
	for i, status := range statuses {
		if status.State != string(servers.OK) {
			bad = bad.With(i)
		}
	}
	return bad
}

func degraded(statuses []ServerStatus, bad segment.ServerSet) error {
	var advice []string
	for _, server := range bad.Indexes() {
		advice = append(advice, adviceOn(statuses[server]))
	}
	return fmt.Errorf("%w: %s", ErrDegraded, strings.Join(advice, "; "))
}

func adviceOn(s ServerStatus) string {
	next := fmt.Sprintf("run `fmsrfs repair --server %d`", s.Server)
	if s.State == string(servers.Unreachable) {
		next = fmt.Sprintf("bring it back, or replace it with `fmsrfs repair --server %d --to URL`", s.Server)
	}
	return fmt.Sprintf("server %d is %s (%s): %s", s.Server, s.State, s.Reason, next)
}
