// Package local owns the catalog as a home has it: the index and the spool. It knows
// rows and segments, but neither files nor servers, and Badger's types do not leave it.
//
//	Update ──▶ spool: journal + segment ──▶ (upload) ──▶ commit ──▶ index
//	   └─────▶ overlay, until the index has the batch
//
// The spool is the only copy of what is not on the servers yet. The index can be
// rebuilt from the servers.
package local

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
)

// A Badger key starts with the table that it belongs to.
const (
	currentTable = "c" // row key -> since, value
	historyTable = "h" // row key, 0, until -> since, value
	noteTable    = "l" // what only this home knows
	spillTable   = "s" // row key -> batch, pending change
	hashTable    = "k" // commit number -> its hash

	headKey    = "m-head"
	appliedKey = "m-applied"
	passedKey  = "m-passed"
	spilledKey = "m-spilled"
)

const closeTimeout = time.Minute

var (
	// ErrIndexDamaged reports an index that must be rebuilt from the servers.
	ErrIndexDamaged = errors.New("the local index is damaged")
	// ErrRecover is the advice for that.
	ErrRecover = errors.New("run `fmsrfs recover` with the same home to rebuild it from the servers, which keeps the spool")
)

// Index is the committed catalog with its history, and the home's own notes.
type Index struct {
	db    *badger.DB
	guard *guard
	dir   string
	space *volume.Space

	readers readers

	tally      atomic.Pointer[Tally] // nil until the segments are counted
	savedTally *Tally                // the one that is also in the index

	applying sync.Mutex // admits one batch at a time, and guards torn and untraced
	untraced bool       // some batch was applied without tracing it
	torn     bool       // the last attempt to apply a batch failed

	mu      sync.Mutex // guards the fields below
	head    catalog.Head
	applied uint64 // the last batch in the index
	passed  uint64 // see Saved.Passed
}

// CreateIndex makes an empty index in place of whatever dir holds.
func CreateIndex(dir string, space *volume.Space) (*Index, error) {
	return createIndex(dir, space, badgerOptions(dir))
}

func createIndex(dir string, space *volume.Space, settings badger.Options) (*Index, error) {
	if err := errors.Join(os.RemoveAll(dir), os.MkdirAll(dir, 0o700)); err != nil {
		return nil, err
	}
	return openIndex(dir, space, settings)
}

var badgerFile = regexp.MustCompile(`^(\d+\.(sst|vlog|mem)|LOCK|DAMAGED|DISCARD|(REWRITE-)?KEYREGISTRY|MANIFEST(-REWRITE)?)$`)

// IsIndex reports whether dir holds nothing but the files of an index, whole or not.
func IsIndex(dir string) bool {
	names, err := volume.Directory(dir).List()
	return err == nil && !slices.ContainsFunc(names, func(name string) bool { return !badgerFile.MatchString(name) })
}

// OpenIndex opens an index and verifies its checksums.
func OpenIndex(dir string, space *volume.Space) (*Index, error) {
	x, err := OpenIndexLazily(dir, space)
	if err != nil {
		return nil, err
	}
	if err := x.guard.vouchAll(); err != nil {
		return nil, cmp.Or(err, x.Close())
	}
	return x, nil
}

// OpenIndexLazily is for a caller who cannot do without the index anyway. Any later use may find it damaged.
func OpenIndexLazily(dir string, space *volume.Space) (*Index, error) {
	if _, err := os.Stat(filepath.Join(dir, badger.ManifestFilename)); errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w: %s is missing or empty", ErrIndexDamaged, dir)
	}
	return openIndex(dir, space, badgerOptions(dir))
}

func openIndex(dir string, space *volume.Space, settings badger.Options) (*Index, error) {
	space.MeasureIndex(dir)
	if err := space.ForIndex(0); err != nil {
		return nil, err
	}

	db, guard, err := openBadger(dir, settings)
	if err != nil {
		return nil, whyNotOpen(dir, err)
	}

	x := &Index{db: db, guard: guard, dir: dir, space: space}
	if err := x.loadPosition(); guard.failed() != nil {
		return nil, cmp.Or(guard.failed(), x.Close())
	} else if err != nil {
		return nil, errors.Join(damaged(err), x.Close())
	}

	x.loadTally()
	return x, nil
}

func openBadger(dir string, settings badger.Options) (db *badger.DB, g *guard, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%v", cause)
		}
	}()

	if err := removeEmptyLogs(dir); err != nil {
		return nil, nil, err
	}
	if g, err = newGuard(dir); err != nil {
		return nil, nil, err
	}

	// Blocks that are not compressed are read where they lie.
	for _, t := range g.sums {
		if t.compression != options.None {
			settings.BlockCacheSize = 8 * volume.Megabyte
		}
	}

	if db, err = badger.Open(settings); err == nil {
		g.watch(db)
	}
	return db, g, err
}

// Miniaturize makes homes quick to open, and slow with many files, for tests that
// open thousands. It must be called before any is opened.
func Miniaturize() { volume.Megabyte = 16 << 10 }

// badgerOptions keeps memory small. Writes come in large batches, so syncing
// each costs little. Compression would save a third of the space, and make a lookup twice as slow.
func badgerOptions(dir string) badger.Options {
	return badger.DefaultOptions(dir).
		WithLogger(nil).
		WithMetricsEnabled(false).
		WithSyncWrites(true).
		WithDetectConflicts(false).
		WithChecksumVerificationMode(options.OnBlockRead).
		WithCompression(options.None).
		WithBlockCacheSize(0).
		WithMemTableSize(12 * volume.Megabyte).
		WithValueThreshold(volume.Megabyte).
		WithBaseTableSize(2 * volume.Megabyte).
		WithNumMemtables(2).
		WithNumCompactors(2).
		WithValueLogFileSize(16 << 20)
}

func (x *Index) loadPosition() (err error) {
	head, err := x.value(headKey)
	if err == nil {
		x.head, err = catalog.DecodeHead(head)
	}
	if err != nil && !errors.Is(err, ErrNoRow) {
		return err
	}

	if extended, err := x.value(extendedHeadKey(x.head.Number)); err == nil && bytes.HasSuffix(extended, x.head.Hash[:]) {
		if x.head, err = catalog.DecodeHead(extended); err != nil {
			return err
		}
	} else if err != nil && !errors.Is(err, ErrNoRow) {
		return err
	}

	if x.applied, err = x.number(appliedKey); err != nil {
		return err
	}
	traced, err := x.number(tracedKey)
	if x.untraced = traced < x.applied; err != nil {
		return err
	}

	x.passed, err = x.number(passedKey)
	return err
}

func (x *Index) value(key string) (value []byte, err error) {
	err = x.db.View(func(txn *badger.Txn) (err error) {
		value, err = x.get(txn, key)
		return err
	})
	return value, err
}

// number is 0 for a key that was never set.
func (x *Index) number(key string) (uint64, error) {
	value, err := x.value(key)
	if errors.Is(err, ErrNoRow) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	return catalog.DecodeNumber(value)
}

// Head returns the last commit in the index.
func (x *Index) Head() catalog.Head {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.head
}

// Ahead reports whether the index holds batches that are not committed. The first
// release put them there when uploads lagged.
func (x *Index) Ahead() bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.applied > x.head.Through
}

// Passed is Saved.Passed as of the head.
func (x *Index) Passed() uint64 {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.passed
}

func (x *Index) setPassed(passed uint64) error {
	err := x.write(0, func(w *badger.WriteBatch) error { return w.Set([]byte(passedKey), catalog.EncodeNumber(passed)) })
	if err == nil {
		x.mu.Lock()
		defer x.mu.Unlock()
		x.passed = passed
	}
	return err
}

func (x *Index) lastBatch() uint64 {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.applied
}

// Verify reads the whole index against its checksums. Badger's iterators end
// silently at a damaged block, so a scan that leads to deletion needs this.
func (x *Index) Verify() error { return x.guard.verifyAll() }

// Close closes the index.
func (x *Index) Close() error {
	_ = x.saveTally() // the next process counts again
	x.readers.retire()

	// Closing writes a table through a mapping, which on a full disk is a SIGBUS.
	// All writes are synced, so leaving the files as they are loses nothing.
	if err := x.space.ForIndex(0); err != nil {
		return fmt.Errorf("closing the index: %w", err)
	}

	// Badger retries for ever when its directory has gone or turned read-only.
	x.guard.closing()
	closed := make(chan error, 1)
	go func() { closed <- x.db.Close() }()

	select {
	case err := <-closed:
		return errors.Join(err, x.guard.close())
	case <-time.After(closeTimeout):
		return fmt.Errorf("the index in %s does not close; check its disk", x.dir)
	}
}

func (x *Index) get(txn *badger.Txn, key string) (_ []byte, err error) {
	if err := x.guard.vouch(key, key); err != nil {
		return nil, err
	}
	defer x.guard.review(&err)

	item, err := txn.Get([]byte(key))
	if errors.Is(err, badger.ErrKeyNotFound) {
		return nil, ErrNoRow
	} else if err != nil {
		return nil, err
	}
	return item.ValueCopy(nil)
}

// write runs fill with a batch of about size bytes. Its writes become durable in
// order, but not all at once.
func (x *Index) write(size int, fill func(*badger.WriteBatch) error) error {
	if err := cmp.Or(x.guard.settle(), x.space.ForIndex(int64(size))); err != nil {
		return err
	}
	defer x.space.MeasureIndex(x.dir)
	defer x.readers.retire()

	batch := x.db.NewWriteBatch()
	defer batch.Cancel()

	if err := fill(batch); err != nil {
		return err
	}
	return batch.Flush()
}
