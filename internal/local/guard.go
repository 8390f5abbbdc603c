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
// or an older one, and a compaction drops the rest of the table. So a table waits to be verified before a read
// in its range of keys, and before its file is deleted. Those of a large index wait from the start, and all do
// again whenever the trust ends.
type guard struct {
	dir string

	doubted atomic.Pointer[[]keyRange] // those of the waiting tables, joined and in order
	trust   atomic.Pointer[trust]
	failure atomic.Pointer[error]

	mu            sync.Mutex // guards the fields below
	db            *badger.DB // nil unless it is open
	held, waiting []tableFile
	sums, saved   tableSums
	// release lets Badger delete the held tables that it has compacted.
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
	g.trust.Store(newTrust(tables, mismatches.Load()))

	size := int64(0)
	for _, t := range tables {
		g.sums[t.id], size = tableSum{g.saved[t.id].sum, t.compression}, size+t.size
	}

	// A kill can leave tables that were compacted and never verified.
	if err := verifyStrays(dir, tables); err != nil {
		return nil, err
	}

	// Damage can also crash a compaction, and would do so at every start.
	eager := size <= eagerMegabytes*volume.Megabyte || wasKilled(dir)
	return g, g.verifyWaiting(func(tableFile) bool { return eager })
}

func everyTable(tableFile) bool { return true }

// verifyWaiting verifies the chosen ones among the waiting tables. It needs g.mu.
func (g *guard) verifyWaiting(chosen func(tableFile) bool) error {
	var ids []uint64
	for _, t := range g.waiting {
		// Badger can still read a file that somebody has deleted or moved.
		if chosen(t) && hasFile(g.dir, t.id) {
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
	if g.trust.Load().expired() {
		if err := g.settle(); err != nil {
			return err
		}
	}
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

// confirm follows a read, and fails if that may have passed over a block.
func (g *guard) confirm() error {
	if g.trust.Load().alarmed() {
		return g.settle()
	}
	return nil
}

// review is confirm, deferred around a read. A damaged block can also make Badger panic.
func (g *guard) review(err *error) {
	cause := recover()
	if cause == nil {
		*err = cmp.Or(g.confirm(), *err)
	} else if *err = g.verifyAll(); *err == nil {
		panic(cause)
	}
}

// watch follows Badger's opening at once, and its first compaction waits for longer than that takes.
func (g *guard) watch(db *badger.DB) {
	g.db = db
	g.held, g.release = holdTables(db)
}

// settle holds the present tables, and lets the files of the compacted ones go once none of those is in doubt.
func (g *guard) settle() error {
	g.mu.Lock()
	defer g.mu.Unlock()

	if g.db == nil || g.failed() != nil {
		return g.failed()
	}

	present, release := holdTables(g.db)
	err := g.moveOn(present)
	if err == nil {
		release, g.release = g.release, release
	}

	release()
	return err
}

// moveOn verifies what must be verified before the held tables give way to others. It needs g.mu.
func (g *guard) moveOn(present []tableFile) error {
	trust, heard := g.trust.Load(), mismatches.Load()

	alarmed := heard != trust.mismatches
	if alarmed || trust.expired() {
		trust, g.waiting = newTrust(present, heard), joinTables(g.waiting, g.held, present)

		// A long scan can still be reading a table that was let go.
		if err := g.judge(verifyStrays(g.dir, g.waiting)); err != nil {
			return err
		}
	}

	if err := g.judge(g.verifyWaiting(func(t tableFile) bool { return alarmed || !hasTable(present, t.id) })); err != nil {
		return err
	}

	maps.DeleteFunc(g.sums, func(id uint64, _ tableSum) bool { return !hasTable(present, id) })
	g.held = present
	g.trust.Store(trust) // only now, or another reader would go on before the verdict
	return nil
}

// verifyAll reads every table again, the verified ones too.
func (g *guard) verifyAll() error {
	g.mu.Lock()
	if g.db == nil || g.failed() != nil {
		defer g.mu.Unlock()
		return cmp.Or(g.failed(), badger.ErrDBClosed)
	}

	present, release := holdTables(g.db)
	defer release()

	known := maps.Clone(g.sums)
	g.mu.Unlock()

	// Reads and writes go on meanwhile.
	if err := g.judge(known.verify(g.dir, idsOf(present))); err != nil {
		return err
	}

	g.mu.Lock()
	for _, t := range present {
		g.sums[t.id] = known[t.id]
	}
	g.stopWaiting(func(t tableFile) bool { return hasTable(present, t.id) })
	g.mu.Unlock()

	return g.settle()
}

// dropPrefixes holds nothing meanwhile. Holding keeps Badger's log too, from which the rows would return after a kill.
func (g *guard) dropPrefixes(prefixes ...[]byte) error {
	g.mu.Lock()
	defer g.mu.Unlock()

	if err := cmp.Or(g.failed(), g.judge(g.verifyWaiting(everyTable))); err != nil {
		return err
	}

	g.release()
	err := g.db.DropPrefix(prefixes...)
	g.held, g.release = holdTables(g.db)
	return err
}

// closing comes before Badger's Close.
func (g *guard) closing() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.db = nil
}

// close follows Badger's Close, which lets a compaction finish.
func (g *guard) close() error {
	g.mu.Lock()
	defer g.mu.Unlock()

	if err := g.failed(); err != nil {
		return err // whoever met it may have done without the row
	}

	present, err := tablesInManifest(g.dir)
	if err == nil {
		err = g.moveOn(present)
	}
	if err != nil {
		return err
	}
	g.release()

	if len(g.sums) >= minSummedTables && !maps.Equal(g.sums, g.saved) {
		g.sums.save(g.dir)
	}
	return nil
}
