package ledger

import (
	"iter"
	"maps"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// Brief is the part of a segment's facts that stays in memory.
type Brief struct {
	health.Shards
	HasLoss bool
}

// Briefs is the segments against which something is known, at one moment. A wiped server makes that all
// of them, so equal briefs are kept once, and a copy shares the parts that do not change.
type Briefs struct {
	parts  *[256]map[segment.ID]uint32 // by the ID's first byte; places in kinds
	kinds  []Brief
	counts []int64 // of segments, by kind
}

// Of returns the zero Brief for a segment against which nothing is known.
func (b Briefs) Of(id segment.ID) Brief {
	if kind, found := b.parts[id[0]][id]; found {
		return b.kinds[kind]
	}
	return Brief{}
}

// All visits them in no order.
func (b Briefs) All(yield func(segment.ID, Brief) bool) {
	for _, part := range b.parts {
		for id, kind := range part {
			if !yield(id, b.kinds[kind]) {
				return
			}
		}
	}
}

// Kinds visits the different briefs, each with the number of its segments.
func (b Briefs) Kinds(yield func(Brief, int64) bool) {
	for kind, count := range b.counts {
		if count > 0 && !yield(b.kinds[kind], count) {
			return
		}
	}
}

// Where is All for the briefs of which something holds. If there are none, it looks at no segment.
func (b Briefs) Where(holds func(Brief) bool) iter.Seq2[segment.ID, Brief] {
	return func(yield func(segment.ID, Brief) bool) {
		for kind := range b.Kinds {
			if holds(kind) {
				b.All(func(id segment.ID, brief Brief) bool { return !holds(brief) || yield(id, brief) })
				return
			}
		}
	}
}

// briefTable is the Briefs that change.
type briefTable struct {
	Briefs
	shared [256]bool // the parts that a copy has too
	places map[Brief]uint32
}

func newBriefTable() *briefTable {
	return &briefTable{Briefs: Briefs{parts: new([256]map[segment.ID]uint32)}, places: make(map[Brief]uint32)}
}

// set takes the zero Brief for none.
func (t *briefTable) set(id segment.ID, brief Brief) {
	part := t.parts[id[0]]
	if part == nil {
		part = make(map[segment.ID]uint32)
	} else if t.shared[id[0]] {
		part = maps.Clone(part)
	}
	t.parts[id[0]], t.shared[id[0]] = part, false

	if old, found := part[id]; found {
		t.counts[old]--
	}
	if brief == (Brief{}) {
		if delete(part, id); len(part) == 0 {
			t.parts[id[0]] = nil // a map never shrinks
		}
		return
	}

	place, found := t.places[brief]
	if !found {
		place = uint32(len(t.kinds))
		t.places[brief], t.kinds, t.counts = place, append(t.kinds, brief), append(t.counts, 0)
	}
	part[id] = place
	t.counts[place]++
}

func (t *briefTable) copy() Briefs {
	for i := range t.shared {
		t.shared[i] = true
	}
	return Briefs{parts: new(*t.parts), kinds: slices.Clip(t.kinds), counts: slices.Clone(t.counts)}
}
