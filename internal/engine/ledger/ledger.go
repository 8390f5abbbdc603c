// Package ledger remembers what this home has seen of the servers: which shard was
// missing or altered, and which server was compared with the catalog. It draws no
// conclusions, and does no I/O on the servers.
package ledger

import (
	"bytes"
	"encoding/hex"
	"errors"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"sync"

	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// entry is the facts about a segment as they are stored.
type entry struct {
	health.Segment
	// Generations says which shard of each bad server was seen. A fact is void once
	// the record names another. The first release did not note them.
	Generations map[int]uint32 `json:"generations,omitempty"`
}

func segmentNotes(index *local.Index) local.Notes[entry] {
	return local.NotesOf[entry](index, "damage")
}

// Ledger holds the facts durably. It is safe for concurrent use.
type Ledger struct {
	spool       *local.Spool
	segments    local.Notes[entry]
	serverNotes local.Notes[Server]
	keyNotes    local.Notes[Key]
	changes     chan struct{}

	writing sync.Mutex // one change at a time; taken before mu

	mu          sync.Mutex // guards the fields below
	briefs      *briefTable
	lossChanges uint64
	servers     [segment.MaxServers]Server
	doubts      Doubts
}

// Open loads the ledger from the index. The spool has the segments' records.
func Open(index *local.Index, spool *local.Spool) (*Ledger, error) {
	l := &Ledger{
		spool: spool, segments: segmentNotes(index), serverNotes: serverNotes(index), keyNotes: keyNotes(index),
		changes: make(chan struct{}, 1), briefs: newBriefTable(),
	}

	err := l.serverNotes.Each(func(key string, facts Server) error {
		server, err := strconv.Atoi(key)
		if err == nil && server < len(l.servers) {
			l.servers[server] = facts
		}
		return err
	})
	if err != nil {
		return nil, err
	}

	err = l.segments.Each(func(key string, e entry) error {
		var id segment.ID
		_, err := hex.Decode(id[:], []byte(key))
		l.briefs.set(id, Brief{e.Shards, e.HasLoss()})
		return err
	})
	if err != nil || !spool.Loaded() {
		return l, err
	}
	return l, l.Reconcile()
}

// Finding is an edit of one segment's facts.
type Finding struct {
	Record segment.Record
	// Edit may be nil, which only brings the facts in line with the record.
	Edit func(*health.Segment)
}

// Note enters findings, in one write.
func (l *Ledger) Note(findings ...Finding) error {
	l.writing.Lock()
	defer l.writing.Unlock()

	changed := make(map[segment.ID]*entry)
	for _, f := range findings {
		old, err := l.entry(f.Record.ID)
		if err != nil {
			return err
		}

		if next := old.edited(f); !reflect.DeepEqual(next, old) {
			changed[f.Record.ID] = &next
		}
	}
	return l.store(changed)
}

func (e entry) edited(f Finding) entry {
	facts := e.Segment
	facts.Lost, facts.Spoilt = slices.Clone(facts.Lost), slices.Clone(facts.Spoilt)

	facts.Shards = facts.Of(f.Record)

	for server, seen := range e.Generations {
		if seen != f.Record.Generation(server) {
			facts.Bad, facts.Bridge = facts.Bad.Without(server), health.Bridge{}
		}
	}
	if f.Edit != nil {
		facts.Absent &= facts.Bad
		f.Edit(&facts)
	}

	facts.Unwritten = f.Record.Missing
	facts.Bad &= f.Record.Holders() &^ facts.Unwritten
	if facts.Absent &= facts.Bad; len(facts.Lost) == 0 {
		facts.Lost, facts.Without = nil, 0
	}

	if facts.Wanting() == 0 && !facts.HasLoss() {
		return entry{}
	}

	next := entry{Segment: facts}
	for _, server := range facts.Bad.Indexes() {
		if next.Generations == nil {
			next.Generations = make(map[int]uint32)
		}
		next.Generations[server] = f.Record.Generation(server)
	}
	return next
}

func (l *Ledger) entry(id segment.ID) (entry, error) {
	if l.Brief(id) == (Brief{}) {
		return entry{}, nil
	}
	return l.segments.Get(id.String())
}

// store needs l.writing.
func (l *Ledger) store(changed map[segment.ID]*entry) error {
	if len(changed) == 0 {
		return nil
	}

	notes := make(map[string]*entry, len(changed))
	for id, e := range changed {
		if notes[id.String()] = e; e.Wanting() == 0 && !e.HasLoss() {
			notes[id.String()] = nil
		}
	}
	if err := l.segments.SetAll(notes); err != nil {
		return err
	}

	l.mu.Lock()
	defer l.mu.Unlock()

	for id, e := range changed {
		if e.HasLoss() || l.briefs.Of(id).HasLoss {
			l.lossChanges++
		}
		if notes[id.String()] == nil {
			l.briefs.set(id, Brief{})
		} else {
			l.briefs.set(id, Brief{e.Shards, e.HasLoss()})
		}
	}
	l.signal()
	return nil
}

// Reconcile brings all facts in line with the catalog's records, which a crash, a gc or
// another home may have changed. It forgets the segments that are gone.
func (l *Ledger) Reconcile() error {
	briefs, _ := l.Briefs()

	for _, part := range briefs.parts {
		if len(part) == 0 {
			continue
		}

		// In order, so that neighbours share the index's blocks.
		ids := slices.SortedFunc(maps.Keys(part), func(a, b segment.ID) int { return bytes.Compare(a[:], b[:]) })
		var findings []Finding
		gone := make(map[segment.ID]*entry)

		for _, id := range ids {
			// In this order: a segment's record is in the index before the spool lets go.
			held := l.spool.Holds(id)
			switch record, err := l.spool.Segment(id); {
			case err == nil:
				findings = append(findings, Finding{Record: record})
			case !errors.Is(err, local.ErrNoRow):
				return err
			case !held:
				gone[id] = new(entry)
			}
		}

		if err := errors.Join(l.Note(findings...), l.forget(gone)); err != nil {
			return err
		}
	}
	return nil
}

func (l *Ledger) forget(gone map[segment.ID]*entry) error {
	l.writing.Lock()
	defer l.writing.Unlock()
	return l.store(gone)
}

// Brief returns the zero Brief for a segment against which nothing is known.
func (l *Ledger) Brief(id segment.ID) Brief {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.briefs.Of(id)
}

// Briefs returns every segment against which something is known, and a number that
// changes whenever lost or spoilt bytes do.
func (l *Ledger) Briefs() (briefs Briefs, lossChanges uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.briefs.copy(), l.lossChanges
}

// Wanting returns the servers that need any shard, or any part of the catalog.
func (l *Ledger) Wanting() (set segment.ServerSet) {
	l.mu.Lock()
	defer l.mu.Unlock()

	for brief := range l.briefs.Kinds {
		set |= brief.Wanting()
	}
	for i, server := range l.servers {
		if server.Catalog {
			set = set.With(i)
		}
	}
	return set
}

// Segment returns all facts about a segment.
func (l *Ledger) Segment(id segment.ID) (health.Segment, error) {
	e, err := l.entry(id)
	return e.Segment, err
}

// Changes signals that some fact may have changed.
func (l *Ledger) Changes() <-chan struct{} { return l.changes }

func (l *Ledger) signal() {
	select {
	case l.changes <- struct{}{}:
	default:
	}
}
