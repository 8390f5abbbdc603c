// Package damage remembers what this home has found wrong on the servers, until
// it is mended or turns out to be right. It does no I/O on the servers.
package damage

import (
	"encoding/hex"
	"slices"
	"strconv"
	"sync"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// maxRanges bounds a mark. Beyond it, reads stop adding what a check finds anyway.
const maxRanges = 1024

// Mark is what is known to be wrong with one segment.
type Mark struct {
	Bad       segment.ServerSet `json:"bad,omitempty"`       // shards found missing or corrupt
	Unwritten segment.ServerSet `json:"unwritten,omitempty"` // shards that a degraded write left out
	Lost      []segment.Range   `json:"lost,omitempty"`      // bytes beyond the code's reach
	// Spoilt bytes were wrong before they were coded, so no check of shards finds them.
	Spoilt []segment.Range `json:"spoilt,omitempty"`
	// Abandoned means that all that could be read was moved to other segments.
	Abandoned bool `json:"abandoned,omitempty"`
}

// Servers returns the servers whose shard needs rebuilding.
func (m Mark) Servers() segment.ServerSet {
	if m.Abandoned {
		return 0
	}
	return m.Bad | m.Unwritten
}

// HasLoss reports whether some of the segment cannot be read.
func (m Mark) HasLoss() bool { return len(m.Lost)+len(m.Spoilt) > 0 }

// Loses reports whether a blob is among what cannot be read.
func (m Mark) Loses(at catalog.Location) bool {
	overlaps := func(r segment.Range) bool { return r.Start < at.End() && at.Offset < r.End }
	return slices.ContainsFunc(m.Lost, overlaps) || slices.ContainsFunc(m.Spoilt, overlaps)
}

// Lose records that a blob cannot be read.
func (m *Mark) Lose(at catalog.Location) {
	if !m.Loses(at) && len(m.Lost) < maxRanges {
		m.Lost = append(m.Lost, segment.Range{Start: at.Offset, End: at.End()})
	}
}

// Spoil records that a blob is wrong although its shards are right.
func (m *Mark) Spoil(at catalog.Location) {
	if !(Mark{Spoilt: m.Spoilt}).Loses(at) && len(m.Spoilt) < maxRanges {
		m.Spoilt = append(m.Spoilt, segment.Range{Start: at.Offset, End: at.End()})
	}
}

func (m Mark) equal(other Mark) bool {
	return m.Bad == other.Bad && m.Unwritten == other.Unwritten && m.Abandoned == other.Abandoned &&
		slices.Equal(m.Lost, other.Lost) && slices.Equal(m.Spoilt, other.Spoilt)
}

// Flags is what is known to be wrong with a server as a whole.
type Flags struct {
	Catalog bool `json:"catalog,omitempty"` // its copy of the catalog has gaps
	// Behind comes with gaps that no failed write explains. The server may be back in
	// an older state, and then lacks shards too.
	Behind     bool `json:"behind,omitempty"`
	Rebuilding bool `json:"rebuilding,omitempty"` // a repair began and has not finished
}

// Summary counts the marks.
type Summary struct {
	Shards    [catalog.MaxServers]int64 // that need rebuilding, by server
	Flags     [catalog.MaxServers]Flags
	Segments  int64 // with a shard that needs rebuilding
	Unwritten int64 // segments with a degraded write
	Lost      int64 // segments with a loss
}

// Servers returns the servers that need any mending.
func (s Summary) Servers() (set segment.ServerSet) {
	for server, shards := range s.Shards {
		if shards > 0 || s.Flags[server] != (Flags{}) {
			set = set.With(server)
		}
	}
	return set
}

// Ledger holds the marks durably. It is safe for concurrent use.
type Ledger struct {
	marks   cache.Notes[Mark]
	flags   cache.Notes[Flags]
	changes chan struct{}

	writing sync.Mutex // one change at a time

	mu      sync.Mutex // guards the fields below
	summary Summary
	lossy   map[segment.ID]struct{}
}

// Open loads the ledger from the index.
func Open(index *cache.Index) (*Ledger, error) {
	l := &Ledger{
		marks: cache.NotesOf[Mark](index, "damage"), flags: cache.NotesOf[Flags](index, "server"),
		changes: make(chan struct{}, 1), lossy: make(map[segment.ID]struct{}),
	}

	for server := range l.summary.Flags {
		var err error
		if l.summary.Flags[server], err = l.flags.Get(strconv.Itoa(server)); err != nil {
			return nil, err
		}
	}

	return l, l.Each(func(id segment.ID, mark Mark) error {
		l.count(id, mark, 1)
		return nil
	})
}

func (l *Ledger) count(id segment.ID, mark Mark, delta int64) {
	for _, server := range mark.Servers().Indexes() {
		l.summary.Shards[server] += delta
	}
	if mark.Servers() != 0 {
		l.summary.Segments += delta
	}
	if mark.Servers()&mark.Unwritten != 0 {
		l.summary.Unwritten += delta
	}

	if mark.HasLoss() && delta > 0 {
		l.lossy[id] = struct{}{}
	} else if mark.HasLoss() {
		delete(l.lossy, id)
	}
	l.summary.Lost = int64(len(l.lossy))
}

// Summary returns the counts.
func (l *Ledger) Summary() Summary {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.summary
}

// HasLoss reports whether some of a segment is known to be unreadable.
func (l *Ledger) HasLoss(id segment.ID) bool {
	l.mu.Lock()
	defer l.mu.Unlock()

	_, lossy := l.lossy[id]
	return lossy
}

// Get returns a segment's mark; the zero Mark if nothing is wrong.
func (l *Ledger) Get(id segment.ID) (Mark, error) { return l.marks.Get(id.String()) }

// Each visits all marks. visit may change them.
func (l *Ledger) Each(visit func(segment.ID, Mark) error) error {
	return l.marks.Each(func(key string, mark Mark) error {
		var id segment.ID
		if _, err := hex.Decode(id[:], []byte(key)); err != nil {
			return err
		}
		return visit(id, mark)
	})
}

// Change edits a segment's mark.
func (l *Ledger) Change(id segment.ID, edit func(*Mark)) error {
	l.writing.Lock()
	defer l.writing.Unlock()

	old, err := l.Get(id)
	if err != nil {
		return err
	}
	mark := old
	edit(&mark)

	switch {
	case mark.equal(old):
		return nil
	case mark.equal(Mark{}):
		err = l.marks.Delete(id.String())
	default:
		err = l.marks.Set(id.String(), mark)
	}
	if err != nil {
		return err
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	l.count(id, old, -1)
	l.count(id, mark, 1)
	l.changed()
	return nil
}

// Flag edits the flags of some servers.
func (l *Ledger) Flag(servers segment.ServerSet, edit func(*Flags)) error {
	l.writing.Lock()
	defer l.writing.Unlock()

	for _, server := range servers.Indexes() {
		old := l.Summary().Flags[server]
		flags := old
		if edit(&flags); flags == old {
			continue
		}
		if err := l.flags.Set(strconv.Itoa(server), flags); err != nil {
			return err
		}

		l.mu.Lock()
		l.summary.Flags[server] = flags
		l.mu.Unlock()
		l.changed()
	}
	return nil
}

// Changes signals that the summary may have changed.
func (l *Ledger) Changes() <-chan struct{} { return l.changes }

func (l *Ledger) changed() {
	select {
	case l.changes <- struct{}{}:
	default:
	}
}
