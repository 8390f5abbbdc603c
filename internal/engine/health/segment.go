// Package health turns facts into a verdict: each server's state, how many more can be
// lost, the exit code, and what to do next. Every command and the status page print its
// result. It does no I/O, and remembers nothing.
package health

import (
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// maxRanges bounds a segment's facts. Beyond it, reads stop adding what a check finds anyway.
const maxRanges = 1024

// Shards is what is known to be wrong with a segment's shards.
type Shards struct {
	// Bad servers were seen to lack their shard or to have altered it. Absent are
	// those of them that lack it.
	Bad    segment.ServerSet `json:"bad,omitempty"`
	Absent segment.ServerSet `json:"absent,omitempty"`
	// Unwritten servers never got theirs, as the segment's record says.
	Unwritten segment.ServerSet `json:"unwritten,omitempty"`

	// Bridge, if set, says that the segment was read, but for its Lost bytes, although too few of its shards exist.
	Bridge Bridge `json:"bridge,omitzero"`

	// Spread is the record's. It is zero for a segment that has none yet, or against which nothing is known.
	Spread Spread `json:"spread,omitzero"`
}

// Bridge is older shards on some Holders, which made up for the shards of other servers.
type Bridge struct {
	Holders segment.ServerSet `json:"holders"`
	Over    segment.ServerSet `json:"over"`
}

// Wanting returns the servers whose shard needs rebuilding.
func (s Shards) Wanting() segment.ServerSet { return s.Bad | s.Unwritten }

// Of returns the facts with a record's spread.
func (s Shards) Of(record segment.Record) Shards {
	s.Spread = Spread{Holders: record.Holders(), Need: record.Params.Need}
	return s
}

// Gone reports whether too few shards exist to read any of the segment, unless one of
// the void servers comes back.
func (s Shards) Gone(void segment.ServerSet) bool {
	lacking := (s.Absent | s.Unwritten | void) & s.Spread.Holders
	bridged := s.Bridge.Holders != 0 && s.Bridge.Holders&void == 0 && lacking&^s.Bridge.Over == 0
	return (s.Spread.Holders&^lacking).Len() < s.Spread.Need && !bridged
}

// Segment is all that is known to be wrong with a segment.
type Segment struct {
	Shards

	// Lost bytes were beyond the code's reach, when the shards of Without were not there.
	Lost    []segment.Range   `json:"lost,omitempty"`
	Without segment.ServerSet `json:"without,omitempty"`
	// Spoilt bytes are wrong although their shards agree, so only opening their blobs finds them.
	Spoilt []segment.Range `json:"spoilt,omitempty"`
}

// HasLoss reports whether some bytes were found unreadable.
func (s Segment) HasLoss() bool { return len(s.Lost)+len(s.Spoilt) > 0 }

// Loses reports whether a blob is among those bytes.
func (s Segment) Loses(at catalog.Location) bool {
	return overlaps(s.Lost, at) || overlaps(s.Spoilt, at)
}

func overlaps(ranges []segment.Range, at catalog.Location) bool {
	return slices.ContainsFunc(ranges, func(r segment.Range) bool { return r.Start < at.End() && at.Offset < r.End })
}

// Lose records that a blob cannot be read.
func (s *Segment) Lose(at catalog.Location, without segment.ServerSet) {
	if !s.Loses(at) && len(s.Lost) < maxRanges {
		s.Lost, s.Without = append(s.Lost, segment.Range{Start: at.Offset, End: at.End()}), s.Without|without
	}
}

// Spoil records that a blob is wrong although its shards are right.
func (s *Segment) Spoil(at catalog.Location) {
	if !overlaps(s.Spoilt, at) && len(s.Spoilt) < maxRanges {
		s.Spoilt = append(s.Spoilt, segment.Range{Start: at.Offset, End: at.End()})
	}
}

// Judge records which blobs, in order, were wrong when they were opened. If that was all of them, the others are right.
func (s *Segment) Judge(wrong []segment.Range, all bool) {
	if all {
		s.Spoilt = nil
	}

	for _, r := range wrong {
		if last := len(s.Spoilt) - 1; last >= 0 && s.Spoilt[last].End == r.Start {
			s.Spoilt[last].End = r.End
		} else {
			s.Spoil(catalog.Location{Offset: r.Start, Length: r.End - r.Start})
		}
	}
}

// Saw records that some servers have their shard, at its right size. What was lost
// without one of them may no longer be.
func (s *Segment) Saw(servers segment.ServerSet) {
	s.Bad, s.Absent = s.Bad&^(s.Absent&servers), s.Absent&^servers
	if s.Without&servers != 0 {
		s.Lost, s.Without = nil, 0
	}
}

// Found records that some servers lack their shard, and that others have altered it.
func (s *Segment) Found(absent, altered segment.ServerSet) {
	s.Bad, s.Absent = s.Bad|absent|altered, (s.Absent|absent)&^altered
}

// CanLeanOn reports whether a new file may rely on a segment's blobs, rather than store
// them again. That takes k shards against which nothing is known, and no loss.
func CanLeanOn(shards Shards, hasLoss bool, void segment.ServerSet) bool {
	return !hasLoss && (shards.Spread.Holders&^(shards.Wanting()|void)).Len() >= shards.Spread.Need
}
