package health

import (
	"time"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers/placement"
)

// Role is a home's part in its archive.
type Role int

// The roles.
const (
	Writer Role = iota
	Follower
	// Superseded is a former writer. What it knows is out of date.
	Superseded
	Auditor
	// Pinned is a home that shows the archive as it once was.
	Pinned
)

// Answer is how a server last answered when it was asked for its descriptor.
type Answer int

// The answers.
const (
	Answers Answer = iota
	DescriptorDamaged
	NoArchive
	NoAnswer
)

// Server is the facts about one server. The zero value proves nothing.
type Server struct {
	// Number is 0 for an index that has no server.
	Number  int
	Leaving bool

	Answer Answer
	Cause  string // of any answer but the first
	// Unmounted is where a server without an archive used to have a disk of its own.
	Unmounted string

	// Proven means that what it holds was compared with the catalog, and that it has
	// shown the head ever since.
	Proven bool
	// BadShards counts those that it lacks or has altered.
	// Of the Hopeless ones, too little is left elsewhere to rebuild them.
	BadShards, Hopeless int64
	CatalogGaps         bool
	// Uncommitted means that the servers lack the commit which names its rebuilt shards.
	Uncommitted bool

	// These are empty unless it refuses.
	ReadRefusal, WriteRefusal string
	Full                      bool
	// Lied means that its agent computed a wrong answer.
	Lied bool

	// LocksEnd is when the first lock of an object in use may end; zero if that is unknown, or
	// if it has none. LocksShort means that it should have locks, and that they need extending soon.
	LocksEnd      time.Time
	LocksShort    bool
	KeepsVersions bool
}

// Notice is a loss that no file in the archive shows: of changes that were never committed.
type Notice struct {
	Time  time.Time
	Cause string
	// Files are those that are known to be missing or outdated. There may be others.
	Files []string
}

// Evidence is all that is known of an archive.
type Evidence struct {
	Role    Role
	Commit  uint64   // this home's last
	Need    int      // servers, to read the catalog
	Servers []Server // by index
	Groups  placement.Groups

	// Layout is that of new segments. Spreads are those of the stored ones.
	Layout  catalog.Shape
	Spreads []Spread
	// Outdated counts the segments that have yet to get that layout, or the present key.
	Outdated int64

	DegradedSegments int64
	// LostSegments hold a blob that cannot be read, and LostFiles are the present files
	// that need one.
	LostSegments int64
	LostFiles    []string
	Notices      []Notice

	// KeyReplaced means that a descriptor names a later key than this home's.
	KeyReplaced bool
	// Rotating means that this home has yet to get the servers to take its new key. Unswept means
	// that they still have the former key's catalog.
	Rotating, Unswept bool
	// PassphraseLost means that no server has the key that it wraps.
	PassphraseLost bool
	// PassphraseChanged means that it was not this home that set the present one.
	PassphraseChanged bool

	// BackupOverdue means that LastBackup is longer ago than the user allows.
	BackupOverdue bool
	LastBackup    time.Time
	// LastSeries names the series of LastBackup; it is empty if no backup made one.
	LastSeries string
	// Forks counts the other lines of commits whose files have not been taken in.
	Forks int

	Pending     bool
	UploadError string
}

// LocksShort returns the servers whose locks need extending soon.
func (e Evidence) LocksShort() segment.ServerSet {
	return e.where(func(s Server) bool { return s.LocksShort })
}
