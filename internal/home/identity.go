package home

import (
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
)

// A home's version changes when an older program could misread it.
const (
	Version = 1
	// PinnedVersion is that of a pinned home, which an older program would have follow the log.
	PinnedVersion = 2
	// RosterVersion is that of a home whose commits carry a roster, which an older program would drop.
	RosterVersion = 3
)

// Identity is what a home knows about its part in the archive. It is written
// last, so an index without it is unfinished.
type Identity struct {
	Version int            `json:"version"`
	Archive string         `json:"archive"`
	Shape   catalog.Shape  `json:"shape"`  // as the archive was founded
	Writer  catalog.Writer `json:"writer"` // zero for a follower

	Superseded bool `json:"superseded,omitempty"`
	// Displaced means that it saw another commit under the number of its own last one.
	Displaced bool `json:"displaced,omitempty"`
	Gaps      bool `json:"gaps,omitempty"` // parts of the catalog were lost
	// Pinned means a follower that stays at its head, and reads the servers as they were.
	Pinned bool `json:"pinned,omitempty"`

	// Unswept means that no gc has run since this home rotated the key.
	Unswept bool `json:"unswept,omitempty"`
	// Defiant means that the user has had it take over although some server showed a later key.
	Defiant bool `json:"defiant,omitempty"`

	// Roster has the former keys, and stands in while the index has no head. It is nil unless it is extended.
	Roster *catalog.Roster `json:"roster,omitempty"`
}

// SetRoster enters a roster, if it is extended.
func (id *Identity) SetRoster(roster catalog.Roster) {
	if roster.Extended {
		id.Version, id.Roster = RosterVersion, &roster
	}
}

// Follows reports whether the home only follows the archive's writer.
func (id Identity) Follows() bool { return id.Writer == catalog.Writer{} }

// IdentityNote holds an index's Identity.
func IdentityNote(index *local.Index) local.Note[Identity] {
	return local.NoteOf[Identity](index, "identity")
}

// FormerQuorum is how many servers a recover needs until they have taken the commit that lowers that.
type FormerQuorum struct {
	Quorum int    `json:"quorum"`
	Until  uint64 `json:"until"`
}

// QuorumNote holds the last FormerQuorum.
func QuorumNote(index *local.Index) local.Note[FormerQuorum] {
	return local.NoteOf[FormerQuorum](index, "quorum")
}

// SentNote holds the number of the last commit that the servers have taken.
func SentNote(index *local.Index) local.Note[uint64] { return local.NoteOf[uint64](index, "sent") }
