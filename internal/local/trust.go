package local

import (
	"sync/atomic"
	"time"

	"github.com/dgraph-io/badger/v4/y"
)

// A table can go bad after it was verified, since a daemon runs for months. Two things end the trust in it.
// One is time: a table that was just verified is read from memory, and later from the disk again. The
// other is a block that fails its checksum.

const (
	minTrust = time.Second
	// reverifiedPerSecond bounds the bytes that are verified again, so a large index is trusted for longer.
	reverifiedPerSecond = 4 << 20
)

// trust is how long the tables that are verified stay so.
type trust struct {
	since      time.Time
	life       time.Duration
	mismatches uint64 // how many the guard has looked into
}

func newTrust(tables []tableFile, heard uint64) *trust {
	size := int64(0)
	for _, t := range tables {
		size += t.size
	}

	// By the wall clock, which goes on while the machine sleeps.
	return &trust{since: time.Now().Round(0), life: minTrust + time.Duration(size/reverifiedPerSecond)*time.Second, mismatches: heard}
}

func (t *trust) expired() bool { return time.Since(t.since).Abs() > t.life }

func (t *trust) alarmed() bool { return mismatches.Load() != t.mismatches }

// mismatches counts the blocks that have failed their checksums, in any index of this process.
var mismatches atomic.Uint64

// loudMismatch takes the place of Badger's error for such a block. Badger drops that error, but first
// puts its text into another. Nothing else shows that a read or a compaction has passed over a block.
type loudMismatch struct{ error }

func (m loudMismatch) Error() string {
	mismatches.Add(1)
	return m.error.Error()
}

func init() { y.ErrChecksumMismatch = loudMismatch{y.ErrChecksumMismatch} }
