package local

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sort"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/dgraph-io/badger/v4"

	"github.com/fmsrfs/fmsrfs/internal/local/volume"
)

const (
	// An index of up to this many megabytes is verified whole when it opens.
	eagerMegabytes = 32

	// damagedName marks an index in which damage was found, since a compaction may have hidden it since.
	damagedName = "DAMAGED"
)

// guard verifies Badger's tables. Badger passes over a damaged block in silence: a read then finds no row
// or an older one, and a compaction drops the rest of the table. So a large index opens unverified, and each
// table is verified before the first read in its range of keys, and before its file is deleted.
type guard struct {
	dir string

	doubted atomic.Pointer[[]keyRange] // those of the waiting tables, joined and in order
	failure atomic.Pointer[error]

	mu          sync.Mutex // guards the fields below
	waiting     []tableFile
	sums, saved tableSums
	// release lets Badger delete the waiting tables that it has compacted.
	release func()
}

type keyRange struct{ first, last string }

// newGuard comes before Badger opens.
func newGuard(dir string) (*guard, error) {
	if _, err := os.Stat(filepath.Join(dir, damagedName)); err == nil {
		return nil, errors.New("a table failed its checksum")
	}

	tables, err := surveyTables(dir)
	if err != nil {
		return nil, err
	}

	g := &guard{dir: dir, waiting: tables, sums: make(tableSums), saved: loadSums(dir), release: func() {}}
	size := int64(0)
	for _, t := range tables {
		g.sums[t.id], size = tableSum{g.saved[t.id].sum, t.compression}, size+t.size
	}

	// A kill can leave tables that were compacted and never verified.
	strays, straySize := strayTables(dir, g.sums)
	large := size+straySize > eagerMegabytes*volume.Megabyte

	for _, id := range strays {
		if large && isDamagedStray(dir, id) {
			return nil, fmt.Errorf("table %d was compacted, and fails its checksum", id)
		}
	}

	// Damage can also crash a compaction, and would do so at every start.
	eager := !large || wasKilled(dir)
	return g, g.verifyWaiting(func(tableFile) bool { return eager })
}

func everyTable(tableFile) bool { return true }

// verifyWaiting verifies the chosen ones among the waiting tables. It needs g.mu.
func (g *guard) verifyWaiting(chosen func(tableFile) bool) error {
	var ids []uint64
	for _, t := range g.waiting {
		if chosen(t) {
			ids = append(ids, t.id)
		}
	}
	if err := g.sums.verify(g.dir, ids); err != nil {
		return err
	}

	g.stopWaiting(chosen)
	return nil
}

func (g *guard) stopWaiting(chosen func(tableFile) bool) {
	g.waiting = slices.DeleteFunc(g.waiting, chosen)
	slices.SortFunc(g.waiting, func(a, b tableFile) int { return strings.Compare(a.first, b.first) })

	var ranges []keyRange
	for _, t := range g.waiting {
		if last := len(ranges) - 1; last >= 0 && t.first <= ranges[last].last {
			ranges[last].last = max(ranges[last].last, t.last)
		} else {
			ranges = append(ranges, keyRange{t.first, t.last})
		}
	}
	g.doubted.Store(&ranges)
}

// judge makes damage final, for this process and the next.
func (g *guard) judge(err error) error {
	if err == nil {
		return nil
	}
	if cause := outsideCause(err); cause != nil {
		return unusableIndex(g.dir, cause)
	}

	err = fmt.Errorf("%w; %w", damaged(err), ErrRecover)
	g.failure.Store(&err)
	_ = os.WriteFile(filepath.Join(g.dir, damagedName), nil, 0o600) // the table's own file stays too
	return err
}

func (g *guard) failed() error {
	if err := g.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// nextDoubt returns the first range of unverified keys that does not end before a key.
func (g *guard) nextDoubt(key string) (keyRange, bool) {
	ranges := *g.doubted.Load()

	i := sort.Search(len(ranges), func(i int) bool { return ranges[i].last >= key })
	if i == len(ranges) {
		return keyRange{}, false
	}
	return ranges[i], true
}

// vouch makes sure that Badger answers truly about the keys from first to last.
func (g *guard) vouch(first, last string) error {
	if doubt, found := g.nextDoubt(first); !found || doubt.first > last || g.failed() != nil {
		return g.failed()
	}

	g.mu.Lock()
	defer g.mu.Unlock()

	return cmp.Or(g.failed(), g.judge(g.verifyWaiting(func(t tableFile) bool { return t.first <= last && t.last >= first })))
}

func (g *guard) vouchAll() error {
	g.mu.Lock()
	defer g.mu.Unlock()

	return cmp.Or(g.failed(), g.judge(g.verifyWaiting(everyTable)))
}

// explainPanic is deferred around a read. Badger looks ahead into the next table, and a damaged block can make it panic.
func (g *guard) explainPanic(err *error) {
	if cause := recover(); cause != nil {
		if *err = g.vouchAll(); *err == nil {
			panic(cause)
		}
	}
}

// holdTables keeps Badger from deleting the files of its present tables.
func holdTables(db *badger.DB) (release func()) {
	txn := db.NewTransaction(false)
	iterator := txn.NewIterator(badger.IteratorOptions{})

	return sync.OnceFunc(func() {
		iterator.Close()
		txn.Discard()
	})
}

func tableIDs(db *badger.DB) (ids []uint64) {
	for _, t := range db.Tables() {
		ids = append(ids, t.ID)
	}
	slices.Sort(ids)
	return ids
}

// watch follows Badger's opening at once, and its first compaction waits for longer than that takes.
func (g *guard) watch(db *badger.DB) {
	if len(g.waiting) > 0 {
		g.release = holdTables(db)
		g.stopWaiting(func(t tableFile) bool { return !hasFile(g.dir, t.id) })
	}
}

// settle verifies the waiting tables that were compacted, and then lets their files go.
func (g *guard) settle(db *badger.DB) error {
	g.mu.Lock()
	defer g.mu.Unlock()

	if len(g.waiting) == 0 || g.failed() != nil {
		g.releaseIfSound()
		return g.failed()
	}

	release, present := holdTables(db), tableIDs(db)
	err := g.judge(g.verifyWaiting(func(t tableFile) bool { _, stays := slices.BinarySearch(present, t.id); return !stays }))
	if err == nil {
		release, g.release = g.release, release
	}

	release()
	return err
}

func (g *guard) releaseIfSound() {
	if len(g.waiting) == 0 && g.failed() == nil {
		g.release()
	}
}

// verifyAll reads every table again, the verified ones too.
func (g *guard) verifyAll(db *badger.DB) error {
	// Until the tables that are held are known.
	ids, release := tableIDs(db), holdTables(db)
	for now := tableIDs(db); !slices.Equal(ids, now); now = tableIDs(db) {
		release()
		ids, release = now, holdTables(db)
	}
	defer release()

	g.mu.Lock()
	known := maps.Clone(g.sums)
	g.mu.Unlock()

	// Reads and writes go on meanwhile.
	if err := cmp.Or(g.failed(), g.judge(known.verify(g.dir, ids))); err != nil {
		return err
	}

	g.mu.Lock()
	defer g.mu.Unlock()
	defer g.releaseIfSound()

	for _, id := range ids {
		g.sums[id] = known[id]
	}
	g.stopWaiting(func(t tableFile) bool { _, verified := slices.BinarySearch(ids, t.id); return verified })
	return g.judge(g.verifyWaiting(everyTable))
}

// close follows Badger's Close, which lets a compaction finish.
func (g *guard) close() error {
	g.mu.Lock()
	defer g.mu.Unlock()

	if (len(g.waiting) == 0 && len(g.sums) < minSummedTables) || g.failed() != nil {
		g.releaseIfSound()
		return g.failed() // whoever met it may have done without the row
	}

	present, err := tablesInManifest(g.dir)
	if err == nil {
		err = g.judge(g.verifyWaiting(func(t tableFile) bool { _, stays := present[t.id]; return !stays }))
	}
	if err != nil {
		return err
	}
	g.release()

	maps.DeleteFunc(g.sums, func(id uint64, _ tableSum) bool { _, stays := present[id]; return !stays })
	if len(g.sums) >= minSummedTables && !maps.Equal(g.sums, g.saved) {
		g.sums.save(g.dir)
	}
	return nil
}
