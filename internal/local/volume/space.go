package volume

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// Badger writes through mappings of sparse files, so a full disk would kill the
// process. Each kind of write therefore leaves room for the more vital kinds:
// the read cache for content, content for the journal, the journal for the index.
const (
	indexMargin   = 4 << 20
	JournalMargin = 10 << 20
	ContentMargin = 16 << 20
	cacheMargin   = 64 << 20

	// A compaction rewrites at most about this much of the index at once.
	maxCompaction = 256 << 20
	// A byte of changes takes this many in Badger's log and then in a table.
	IndexGrowth = 4

	// The ballast lets uploads finish when another program has filled the disk.
	ballastName = "fmsrfs.reserve"
)

// Megabyte is the unit of the memory and the disk space that a home sets aside.
var Megabyte int64 = 1 << 20

func ballastSize() int64 { return 8 * Megabyte }

// Space rations the free space of the home's disk.
type Space struct {
	home      string
	indexSize atomic.Int64
	ballast   atomic.Int64
	plentyAt  atomic.Pointer[time.Time]

	mu   sync.Mutex // guards the ballast file and shed
	shed func()     // empties the read cache
}

// NewSpace watches the disk that holds home.
func NewSpace(home string) *Space {
	s := &Space{home: home}
	if info, err := os.Stat(filepath.Join(home, ballastName)); err == nil {
		s.ballast.Store(info.Size())
	}
	return s
}

// free asks the system each time, unless there was so much a moment ago that no
// disk can have filled it since.
func (s *Space) free() int64 {
	const plenty, moment = 4 << 30, 100 * time.Millisecond

	if since := s.plentyAt.Load(); since != nil && time.Since(*since) < moment {
		return plenty / 2
	}

	var stat syscall.Statfs_t
	if err := syscall.Statfs(s.home, &stat); err != nil || stat.Blocks == 0 {
		return plenty / 2 // a filesystem that does not say is not thereby full
	}

	free := int64(stat.Bavail) * int64(stat.Bsize) //nolint:unconvert // the field's type differs by platform
	if free >= plenty {
		s.plentyAt.Store(new(time.Now()))
	}
	return free
}

// spare returns the bytes that are free beyond a margin and the index's needs.
func (s *Space) spare(margin int64) int64 {
	return s.free() + s.ballast.Load() - margin - min(s.indexSize.Load(), maxCompaction)
}

// Has reports whether size bytes are spare, giving up the read cache for them.
func (s *Space) Has(size, margin int64) bool {
	if s.spare(margin) >= size {
		return true
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if s.shed != nil {
		s.shed()
	}
	return s.spare(margin) >= size
}

// ForIndex makes sure of room for changes of a size, and keeps or gives up the ballast.
func (s *Space) ForIndex(size int64) error {
	if !s.Has(size*IndexGrowth, indexMargin) {
		return s.Full()
	}

	s.mu.Lock()
	defer s.mu.Unlock()

	path, spare := filepath.Join(s.home, ballastName), s.spare(indexMargin)-size*IndexGrowth
	switch held := s.ballast.Load(); {
	case spare < held:
		s.ballast.Store(0)
		return os.RemoveAll(path)
	case held < ballastSize() && spare >= 2*ballastSize():
		// Without the ballast the home is no worse off, so a failure is no error.
		if allocate(path, int(ballastSize())) == nil {
			s.ballast.Store(ballastSize())
		}
	}
	return nil
}

// Full returns the error for a lack of room.
func (s *Space) Full() error {
	return fmt.Errorf("the disk that holds %s is full; free some space there: %w", s.home, syscall.ENOSPC)
}

// MeasureIndex notes how much a compaction may need.
func (s *Space) MeasureIndex(dir string) {
	const blockSize = 512

	var size int64
	entries, _ := os.ReadDir(dir) // what cannot be listed counts as nothing
	for _, entry := range entries {
		var stat syscall.Stat_t
		if syscall.Stat(filepath.Join(dir, entry.Name()), &stat) == nil {
			size += stat.Blocks * blockSize
		}
		if size >= maxCompaction {
			break // more makes no difference
		}
	}
	s.indexSize.Store(size)
}

// allocate writes real bytes, which a compressing filesystem cannot fold away.
func allocate(path string, size int) error {
	filler := make([]byte, size)
	_, _ = rand.Read(filler) // documented never to fail

	err := os.WriteFile(path, filler, 0o600)
	if err != nil {
		return errors.Join(err, os.RemoveAll(path))
	}
	return nil
}

// ShedWith names what empties the read cache when something more vital needs room.
func ShedWith(s *Space, shed func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.shed = shed
}

// RoomToCache reports whether the read cache may take size more bytes.
func RoomToCache(s *Space, size int64) bool { return s.spare(cacheMargin) >= size }
