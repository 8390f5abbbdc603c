package local

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/dgraph-io/badger/v4/table"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

const largeRows = 4000

// largeIndex is too large to be verified when it opens.
type largeIndex struct {
	*Index
	t   *testing.T
	dir string
	// garbage has spoil overwrite a block's checksum too. Badger then gives no sign at all.
	garbage bool
}

func rowKey(i int) string   { return catalog.Key(catalog.ExtentPrefix, uint64(i)) }
func rowValue(i int) []byte { return testenv.Bytes(uint64(i), 250) }

func newLargeIndex(t *testing.T) *largeIndex {
	megabyte := volume.Megabyte
	t.Cleanup(func() { volume.Megabyte = megabyte })
	Miniaturize()

	l := &largeIndex{t: t, dir: filepath.Join(t.TempDir(), "index")}

	var err error
	l.Index, err = CreateIndex(l.dir, volume.NewSpace(filepath.Dir(l.dir)))
	must(t, err)

	must(t, errors.Join(l.load(1), l.db.Flatten(1), l.Close()))
	return l
}

// load stores rows that are step apart.
func (l *largeIndex) load(step int) error {
	var versions []catalog.Version
	for i := 0; i < largeRows; i += step {
		versions = append(versions, catalog.Version{Key: rowKey(i), Value: rowValue(i), Since: 1})
	}
	return l.Load(versions)
}

func (l *largeIndex) open() (err error) {
	l.Index, err = OpenIndexLazily(l.dir, volume.NewSpace(filepath.Dir(l.dir)))
	return err
}

// spoil flips a bit of a row that is in neither end of its table, and returns the row and the table.
func (l *largeIndex) spoil(random *rand.Rand) (row int, id uint64) {
	spoil, row, id := l.prepareSpoil(random)
	spoil()
	return row, id
}

func (l *largeIndex) prepareSpoil(random *rand.Rand) (spoil func(), row int, id uint64) {
	tables, err := surveyTables(l.dir)
	must(l.t, err)

	for {
		row = largeRows/4 + random.IntN(largeRows/4)

		for _, t := range tables {
			if t.first > currentTable+rowKey(row-50) || t.last < currentTable+rowKey(row+50) {
				continue
			}

			path := table.NewFilename(t.id, l.dir)
			data, err := os.ReadFile(path)
			must(l.t, err)

			if at := bytes.Index(data, rowValue(row)[100:120]); at >= 0 {
				bad := []byte{data[at] ^ 1}
				if l.garbage {
					bad = bytes.Repeat([]byte{0x7f}, 5000)
				}

				return func() {
					file, err := os.OpenFile(path, os.O_WRONLY, 0)
					must(l.t, err)
					_, err = file.WriteAt(bad, int64(at))
					must(l.t, errors.Join(err, file.Close()))
				}, row, t.id
			}
		}
	}
}

func (l *largeIndex) scan(from int) (next int, err error) {
	snapshot := l.Snapshot()
	defer snapshot.Close()

	next = from + 1
	err = snapshot.Rows().Scan(catalog.ExtentPrefix, rowKey(from), func(key string, value []byte) error {
		if key != rowKey(next) || !bytes.Equal(value, rowValue(next)) {
			l.t.Fatalf("the scan gave %q for row %d", key, next)
		}
		next++
		return nil
	})
	return next, err
}

func (l *largeIndex) wantDamage(doing string, err error) {
	l.t.Helper()
	if !errors.Is(err, ErrIndexDamaged) {
		l.t.Fatalf("%s: %v, want a damaged index", doing, err)
	}
}

var reads = map[string]func(l *largeIndex, row int) error{
	"a lookup": func(l *largeIndex, row int) error { _, err := l.value(currentTable + rowKey(row)); return err },
	"a scan":   func(l *largeIndex, _ int) error { _, err := l.scan(0); return err },
	"a scan of one row": func(l *largeIndex, row int) error {
		snapshot := l.Snapshot()
		defer snapshot.Close()
		return snapshot.Rows().Scan(rowKey(row), "", func(string, []byte) error { return nil })
	},
	"a lookup after one that finds nothing": func(l *largeIndex, row int) error {
		snapshot := l.Snapshot()
		defer snapshot.Close()

		_, _ = snapshot.Rows().Get(rowKey(row-1) + "+")
		_, err := snapshot.Rows().Get(rowKey(row))
		return err
	},
	"Verify": func(l *largeIndex, _ int) error { return l.Verify() },
}

func TestALargeIndexIsVerifiedAsItIsRead(t *testing.T) {
	for name, read := range reads {
		for _, summed := range []bool{false, true} {
			l := newLargeIndex(t)
			if summed {
				must(t, l.open())
				must(t, errors.Join(l.Verify(), l.Close()))
			}
			row, _ := l.spoil(rand.New(rand.NewPCG(testenv.Seed(t), 0)))

			must(t, l.open())
			if next, err := l.scan(largeRows - 10); err != nil || next != largeRows {
				t.Fatalf("rows far from the damage: up to %d, %v", next, err)
			}

			l.wantDamage(name, read(l, row))
			l.wantDamage("a write after "+name, l.load(100))
			l.wantDamage("closing after "+name, l.Close())
			l.wantDamage("opening after "+name, l.open())
		}
	}
}

func TestAVerifyingOpenFindsDamageAtOnce(t *testing.T) {
	l := newLargeIndex(t)
	l.spoil(rand.New(rand.NewPCG(testenv.Seed(t), 0)))

	_, err := OpenIndex(l.dir, volume.NewSpace(filepath.Dir(l.dir)))
	l.wantDamage("opening", err)
}

func TestDamageThatBadgerLooksAheadIntoIsNoCrash(t *testing.T) {
	l := newLargeIndex(t)

	tables, err := surveyTables(l.dir)
	must(t, err)
	middle := tables[slices.IndexFunc(tables, func(t tableFile) bool {
		return t.first > currentTable+rowKey(largeRows/4) && t.last < currentTable+rowKey(largeRows*3/4)
	})]

	path := table.NewFilename(middle.id, l.dir)
	data, err := os.ReadFile(path)
	must(t, err)

	// A block ends in the number of its rows, a checksum, and the length of that.
	at := 4
	for data[at] != 0x10 || !bytes.HasPrefix(data[at-4:], []byte{0, 0, 0}) || !bytes.Contains(data[at+4:at+10], []byte{0, 0, 0}) {
		at++
	}
	data[at-3] = 1
	must(t, os.WriteFile(path, data, 0o600))

	must(t, l.open())
	_, err = l.scan(0)
	l.wantDamage("a scan", err)
	l.wantDamage("closing", l.Close())
}

func TestACompactionHidesNoDamage(t *testing.T) {
	endings := map[string]func(l *largeIndex) error{
		"a write": func(l *largeIndex) error { return errors.Join(l.load(100), l.Close()) },
		"a scan":  func(l *largeIndex) error { _, err := l.scan(0); return errors.Join(err, l.Close()) },
		"Close":   func(l *largeIndex) error { return l.Close() },
		"a kill": func(l *largeIndex) error {
			must(t, errors.Join(l.db.Close(), os.RemoveAll(SumsOf(l.dir))))
			return l.open()
		},
	}

	for name, end := range endings {
		l := newLargeIndex(t)

		// A table across all the others, so that they are compacted.
		must(t, l.open())
		must(t, errors.Join(l.load(largeRows-1), l.Close()))
		_, id := l.spoil(rand.New(rand.NewPCG(testenv.Seed(t), 0)))

		must(t, l.open())
		must(t, l.db.Flatten(1))
		if hasTable(tablesOf(l.db), id) {
			t.Fatal("the damaged table was not compacted")
		}

		l.wantDamage(name, end(l))
		l.wantDamage("opening after "+name, l.open())
	}
}

func TestAHalfWrittenTableIsNoDamage(t *testing.T) {
	l := newLargeIndex(t)

	tables, err := surveyTables(l.dir)
	must(t, err)
	data, err := os.ReadFile(table.NewFilename(tables[0].id, l.dir))
	must(t, errors.Join(err, os.WriteFile(table.NewFilename(9998, l.dir), data, 0o600)))

	clear(data[len(data)/2:])
	must(t, os.WriteFile(table.NewFilename(9999, l.dir), data, 0o600))

	must(t, l.open())
	must(t, l.Close())
}

func TestCompactedTablesAreLetGo(t *testing.T) {
	l := newLargeIndex(t)

	must(t, l.open())
	must(t, errors.Join(l.load(1), l.db.Flatten(1), l.Close()))

	files, _ := filepath.Glob(filepath.Join(l.dir, "*.sst"))
	tables, err := tablesInManifest(l.dir)
	if err != nil || len(files) != len(tables) || wasKilled(l.dir) {
		t.Errorf("%d files stay for %d tables, or a log does: %v", len(files), len(tables), err)
	}

	must(t, l.open())
	if next, err := l.scan(0); err != nil || next != largeRows {
		t.Errorf("the rows go up to %d: %v", next, err)
	}
	must(t, l.Close())
}
