package local

import (
	"bytes"
	"encoding/gob"
	"errors"
	"maps"

	"github.com/dgraph-io/badger/v4"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	tallyKey = "m-tally"
	// A tally of fewer segments is not worth keeping while the index is closed.
	minSavedTally = 256
)

// Spread is what segments have in common that are equally safe.
type Spread struct {
	Layout  catalog.Shape
	Holders segment.ServerSet
	Key     int
}

// IsOutdated reports whether a roster asks for another layout, or a later key.
func (s Spread) IsOutdated(roster catalog.Roster) bool {
	return s.Layout != roster.Layout || s.Key < roster.LeastKey
}

// Sum adds up some segments. ShardBytes is one shard of each.
type Sum struct{ Segments, Rows, DataBytes, ShardBytes int64 }

// Tally adds up the committed segments. It never changes.
type Tally struct {
	Spreads map[Spread]Sum
	// Total is of all segments, and StoredBytes of all their shards.
	Total       Sum
	StoredBytes int64
	// Held is the size of each server's shards.
	Held [segment.MaxServers]int64
}

func (s Sum) plus(other Sum, times int64) Sum {
	return Sum{s.Segments + times*other.Segments, s.Rows + times*other.Rows, s.DataBytes + times*other.DataBytes, s.ShardBytes + times*other.ShardBytes}
}

// Where adds up the segments of some spreads.
func (t *Tally) Where(holds func(Spread) bool) (total Sum) {
	for spread, sum := range t.Spreads {
		if holds(spread) {
			total = total.plus(sum, 1)
		}
	}
	return total
}

// Holders returns the servers that have any shard, or are meant to.
func (t *Tally) Holders() (set segment.ServerSet) {
	for server, held := range t.Held {
		if held > 0 {
			set = set.With(server)
		}
	}
	return set
}

// SpreadOf returns a segment's spread.
func SpreadOf(r segment.Record) Spread { return Spread{catalog.LayoutOf(r.Params), r.Holders(), r.Key} }

func (t *Tally) add(spread Spread, sum Sum, times int64) {
	if t.Spreads[spread] = t.Spreads[spread].plus(sum, times); t.Spreads[spread].Segments == 0 {
		delete(t.Spreads, spread)
	}

	t.Total, t.StoredBytes = t.Total.plus(sum, times), t.StoredBytes+times*sum.ShardBytes*int64(spread.Layout.Servers)
	for _, server := range spread.Holders.Indexes() {
		t.Held[server] += times * sum.ShardBytes
	}
}

func (t *Tally) addRecord(r segment.Record, times int64) {
	t.add(SpreadOf(r), Sum{1, int64(r.Rows()), int64(r.Size), r.ShardSize()}, times)
}

// Tally counts the segments once, and then follows the commits.
func (x *Index) Tally() (*Tally, error) {
	if t := x.tally.Load(); t != nil {
		return t, nil
	}

	x.applying.Lock()
	defer x.applying.Unlock()

	if t := x.tally.Load(); t != nil {
		return t, nil
	}

	snapshot := x.Snapshot()
	defer snapshot.Close()

	t := &Tally{Spreads: make(map[Spread]Sum)}
	err := snapshot.Rows().Segments(segment.ID{}, func(r segment.Record) error {
		t.addRecord(r, 1)
		return nil
	})
	if err != nil {
		return nil, err
	}

	x.tally.Store(t)
	return t, nil
}

// tallyAfter returns the tally as it will be after a commit, or nil if that is not known. It needs x.applying.
func (x *Index) tallyAfter(c catalog.Commit) *Tally {
	old := x.tally.Load()
	if old == nil {
		return nil
	}

	// Its own segments are applied last.
	last := make(map[string]catalog.Change)
	for _, added := range []bool{false, true} {
		for _, batch := range c.Batches {
			changes := batch.Added
			if !added && batch.Number > x.lastBatch() {
				changes = batch.Changes
			}

			for _, change := range changes {
				if change.Key[:1] == catalog.SegmentPrefix {
					last[change.Key] = change
				}
			}
		}
	}
	if len(last) == 0 {
		return old
	}

	t := *old
	t.Spreads = maps.Clone(t.Spreads)

	for key, change := range last {
		var before, after segment.Record

		stored, err := x.value(currentTable + key)
		if _, value := unstamp(stored); err == nil && before.UnmarshalBinary(value) == nil {
			t.addRecord(before, -1)
		} else if !errors.Is(err, ErrNoRow) {
			return nil
		}

		if !change.Removed && after.UnmarshalBinary(change.Value) != nil {
			return nil
		} else if !change.Removed {
			t.addRecord(after, 1)
		}
	}
	return &t
}

// savedTally is valid only for its head: an earlier release applies commits without it.
type savedTally struct {
	Head    catalog.Hash
	Applied uint64
	Spreads []Spread
	Sums    []Sum
}

func (x *Index) saveTally() error {
	t := x.tally.Load()
	if t == nil || t == x.savedTally || t.Total.Segments < minSavedTally {
		return nil
	}

	saved := savedTally{Head: x.Head().Hash, Applied: x.lastBatch()}
	for spread, sum := range t.Spreads {
		saved.Spreads, saved.Sums = append(saved.Spreads, spread), append(saved.Sums, sum)
	}

	var value bytes.Buffer
	if err := gob.NewEncoder(&value).Encode(saved); err != nil {
		return err
	}
	return x.write(value.Len(), func(w *badger.WriteBatch) error { return w.Set([]byte(tallyKey), value.Bytes()) })
}

// loadTally leaves the tally unknown if there is none for the head.
func (x *Index) loadTally() {
	var saved savedTally

	value, err := x.value(tallyKey)
	if err != nil || gob.NewDecoder(bytes.NewReader(value)).Decode(&saved) != nil {
		return
	}
	if saved.Head != x.head.Hash || saved.Applied != x.applied || len(saved.Spreads) != len(saved.Sums) {
		return
	}

	t := &Tally{Spreads: make(map[Spread]Sum)}
	for i, spread := range saved.Spreads {
		t.add(spread, saved.Sums[i], 1)
	}
	x.tally.Store(t)
	x.savedTally = t
}

// forgetSavedTally comes before a commit's first row, since a crash can leave some of its rows under the old head.
func (x *Index) forgetSavedTally() error {
	if x.savedTally == nil {
		return nil
	}

	err := x.remove(tallyKey)
	if err == nil {
		x.savedTally = nil
	}
	return err
}
