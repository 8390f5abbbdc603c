package ledger

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// Server is the facts about a server as a whole. The zero value proves nothing.
type Server struct {
	// Compared is the address at which the server was compared with the catalog. It is
	// wiped as soon as the server fails to show the head.
	Compared string `json:"compared,omitempty"`
	// Disk is the mount point that a directory server was last seen under, if any.
	Disk string `json:"disk,omitempty"`
	// Former are the places that it has moved from, a line each, until they have been told so.
	// A string keeps the facts comparable, and no URL has a line break.
	Former string `json:"former,omitempty"`

	// Catalog means that its copy of the catalog has gaps. With Altered, only reading
	// every object tells whether they are gone.
	Catalog bool `json:"catalog,omitempty"`
	Altered bool `json:"altered,omitempty"`
	// RepairedBy is the last commit that names shards which were rebuilt on it.
	RepairedBy uint64 `json:"repaired_by,omitempty"`

	// ReadRefusal is why it did not give its shard of the segment Refused.
	ReadRefusal string     `json:"read_refusal,omitempty"`
	Refused     segment.ID `json:"refused,omitzero"`
	Full        bool       `json:"full,omitempty"`

	Locks Locks `json:"locks,omitzero"`
}

// FormerPlaces returns the places that have yet to be told, the latest last.
func (s Server) FormerPlaces() []string {
	return strings.FieldsFunc(s.Former, func(r rune) bool { return r == '\n' })
}

// Leaving returns the facts with one more former place.
func (s Server) Leaving(place string) Server {
	others := slices.DeleteFunc(s.FormerPlaces(), func(other string) bool { return other == place })
	s.Former = strings.Join(append(others, place), "\n")
	return s
}

// Locks is how far a server's locks have been extended. Times are Unix seconds.
type Locks struct {
	// At is the address that this is about.
	At string `json:"at,omitempty"`
	// All that was in use at the time Since was locked until Until.
	Since int64 `json:"since,omitempty"`
	Until int64 `json:"until,omitempty"`

	// An extension that is under way began at Began, is for Length, and has finished Step.
	Began  int64         `json:"began,omitempty"`
	Length time.Duration `json:"length,omitempty"`
	Step   string        `json:"step,omitempty"`
}

// End returns when the first lock of an object in use may end, or zero if that is unknown.
// Those that were stored later have the server's present lock.
func (l Locks) End(url string, lock time.Duration) time.Time {
	if l.At != url || l.Until == 0 {
		return time.Time{}
	}
	return time.Unix(min(l.Until, l.Since+int64(lock/time.Second)), 0)
}

func serverNotes(index *local.Index) local.Notes[Server] {
	return local.NotesOf[Server](index, "server")
}

// Found gives a new index its first facts about the servers.
func Found(index *local.Index, facts []Server) error {
	notes := make(map[string]*Server)
	for i := range facts {
		notes[strconv.Itoa(i)] = &facts[i]
	}
	return serverNotes(index).SetAll(notes)
}

// Server returns the facts about a server.
func (l *Ledger) Server(server int) Server {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.servers[server]
}

// Where returns those of some servers of which something holds.
func (l *Ledger) Where(among segment.ServerSet, holds func(server int, facts Server) bool) (set segment.ServerSet) {
	for _, server := range among.Indexes() {
		if holds(server, l.Server(server)) {
			set = set.With(server)
		}
	}
	return set
}

// WithGaps returns those of some servers whose copy of the catalog has gaps.
func (l *Ledger) WithGaps(among segment.ServerSet) segment.ServerSet {
	return l.Where(among, func(_ int, facts Server) bool { return facts.Catalog })
}

// Edit changes the facts about some servers.
func (l *Ledger) Edit(servers segment.ServerSet, edit func(server int, facts *Server)) error {
	l.writing.Lock()
	defer l.writing.Unlock()
	return l.edit(servers, edit)
}

func (l *Ledger) edit(servers segment.ServerSet, edit func(server int, facts *Server)) error {
	notes := make(map[string]*Server)
	for _, server := range servers.Indexes() {
		facts := l.Server(server)
		if edit(server, &facts); facts != l.Server(server) {
			notes[strconv.Itoa(server)] = &facts
		}
	}
	if len(notes) == 0 {
		return nil
	}

	if err := l.serverNotes.SetAll(notes); err != nil {
		return err
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	for _, server := range servers.Indexes() {
		if facts := notes[strconv.Itoa(server)]; facts != nil {
			l.servers[server] = *facts
		}
	}
	l.signal()
	return nil
}

// Forget drops the facts about indexes that get another server, or none.
func (l *Ledger) Forget(servers segment.ServerSet) error {
	return errors.Join(l.Doubt(servers, false), l.Edit(servers, func(_ int, facts *Server) { *facts = Server{} }))
}

// Doubts counts, by server, the times that it has failed to show what it should.
type Doubts [segment.MaxServers]uint64

// Doubt makes some servers unproven. With gaps, they are also known to lack a part of the catalog.
func (l *Ledger) Doubt(servers segment.ServerSet, gaps bool) error {
	l.writing.Lock()
	defer l.writing.Unlock()

	l.mu.Lock()
	for _, server := range servers.Indexes() {
		l.doubts[server]++
	}
	l.mu.Unlock()

	return l.edit(servers, func(_ int, facts *Server) { facts.Compared, facts.Catalog = "", facts.Catalog || gaps })
}

// Doubts returns the counts so far, for Vouch.
func (l *Ledger) Doubts() Doubts {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.doubts
}

// Vouch is Edit for what a comparison found to be right. It passes over the servers that
// were doubted since the comparison began.
func (l *Ledger) Vouch(servers segment.ServerSet, began Doubts, edit func(server int, facts *Server)) error {
	l.writing.Lock()
	defer l.writing.Unlock()

	for server, count := range l.Doubts() {
		if count != began[server] {
			servers = servers.Without(server)
		}
	}
	return l.edit(servers, edit)
}

// Lasting returns the facts that a new index cannot learn again: where an unplugged disk
// used to be mounted, and where a server has moved from. It goes by the index's roster, and the new one.
func Lasting(index *local.Index, old, roster catalog.Roster) []Server {
	facts := make([]Server, len(roster.Numbers))
	for i := range facts {
		// A damaged index knows of none.
		if known, _ := serverNotes(index).Get(strconv.Itoa(i)); old.Number(i) == roster.Number(i) {
			facts[i] = Server{Disk: known.Disk, Former: known.Former}
		}
	}
	return facts
}
