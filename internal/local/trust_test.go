package local

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

// spoilLater damages an open index that was verified. Garbage comes with the time that it takes to leave the page cache.
func (l *largeIndex) spoilLater(garbage bool) (row int, id uint64) {
	must(l.t, l.open())
	must(l.t, l.Verify())

	l.garbage = garbage
	row, id = l.spoil(rand.New(rand.NewPCG(testenv.Seed(l.t), 0)))

	if garbage {
		l.trustFor(-time.Second)
	} else {
		l.trustFor(time.Hour)
	}
	return row, id
}

func (l *largeIndex) trustFor(life time.Duration) {
	trust := *l.guard.trust.Load()
	trust.life = life
	l.guard.trust.Store(&trust)
}

func TestATableThatGoesBadWhileItIsOpenGivesNoAnswer(t *testing.T) {
	for name, read := range reads {
		for _, garbage := range []bool{false, true} {
			l := newLargeIndex(t)
			row, _ := l.spoilLater(garbage)

			l.wantDamage(name, read(l, row))
			l.wantDamage("a write after "+name, l.load(100))
			l.wantDamage("closing after "+name, l.Close())
			l.wantDamage("opening after "+name, l.open())
		}
	}
}

func TestACompactionHidesNoLateDamage(t *testing.T) {
	endings := map[string]func(l *largeIndex) error{
		"a write": func(l *largeIndex) error { return errors.Join(l.load(100), l.Close()) },
		"a scan":  func(l *largeIndex) error { _, err := l.scan(0); return errors.Join(err, l.Close()) },
		"Verify":  func(l *largeIndex) error { defer l.Close(); return l.Verify() },
		"Close":   func(l *largeIndex) error { return l.Close() },
	}

	for name, end := range endings {
		for _, garbage := range []bool{false, true} {
			l := newLargeIndex(t)
			must(t, l.open())
			must(t, errors.Join(l.load(largeRows-1), l.Close()))

			_, id := l.spoilLater(garbage)
			if must(t, l.db.Flatten(1)); hasTable(tablesOf(l.db), id) {
				t.Fatal("the damaged table was not compacted")
			}

			l.wantDamage(name, end(l))
			l.wantDamage("opening after "+name, l.open())
		}
	}
}

func TestAKillHidesNoDamageInASmallIndex(t *testing.T) {
	megabyte := volume.Megabyte
	l := newLargeIndex(t)
	must(t, l.open())
	must(t, errors.Join(l.load(largeRows-1), l.Close()))

	_, id := l.spoilLater(false)
	if must(t, l.db.Flatten(1)); hasTable(tablesOf(l.db), id) {
		t.Fatal("the damaged table was not compacted")
	}
	must(t, l.db.Close())

	volume.Megabyte = megabyte
	l.wantDamage("opening", l.open())
}

func TestALongScanMeetsLateDamage(t *testing.T) {
	for _, c := range []struct{ garbage, compacted bool }{{true, false}, {false, true}, {true, true}} {
		l := newLargeIndex(t)
		must(t, l.open())
		must(t, errors.Join(l.load(largeRows-1), l.Close(), l.open(), l.Verify()))

		l.garbage = c.garbage
		spoil, _, _ := l.prepareSpoil(rand.New(rand.NewPCG(testenv.Seed(t), 0)))

		snapshot := l.Snapshot()
		err := snapshot.Rows().Scan(catalog.ExtentPrefix, "", func(key string, _ []byte) error {
			if key != rowKey(0) {
				return nil
			}
			if c.compacted {
				must(t, errors.Join(l.db.Flatten(1), l.load(largeRows-1)))
			}
			if spoil(); c.garbage {
				time.Sleep(l.guard.trust.Load().life + time.Millisecond)
			}
			return nil
		})
		snapshot.Close()

		l.wantDamage(fmt.Sprintf("a scan with %+v", c), err)
		l.wantDamage("closing", l.Close())
	}
}

func TestALargeBatchLeavesNoGapInTheLogs(t *testing.T) {
	l := newLargeIndex(t)
	must(t, l.open())

	batch := catalog.Batch{Number: 2}
	for i := range largeRows {
		batch.Changes = append(batch.Changes, catalog.Change{Key: rowKey(i), Removed: i%2 == 0, Value: rowValue(i)})
	}
	must(t, l.applyBatch(batch))

	logs, _ := filepath.Glob(filepath.Join(l.dir, "*.mem"))
	number := func(i int) int {
		n, err := strconv.Atoi(strings.TrimSuffix(filepath.Base(logs[i]), ".mem"))
		must(t, err)
		return n
	}
	if last := number(len(logs) - 1); last < 5 || number(0) < last-len(logs) {
		t.Errorf("the logs are %v", logs)
	}
	must(t, l.Close())
}

func TestDoubtAloneIsNoDamage(t *testing.T) {
	doubts := map[string]func(l *largeIndex){
		"time":                    func(l *largeIndex) { l.trustFor(-time.Second) },
		"damage in another index": func(*largeIndex) { mismatches.Add(1) },
	}

	for name, doubt := range doubts {
		l := newLargeIndex(t)
		must(t, l.open())

		for _, moved := range []bool{false, true} {
			must(t, errors.Join(l.load(3), l.db.Flatten(1)))
			if moved {
				must(t, os.Rename(l.dir, l.dir+".moved"))
			}

			doubt(l)
			if next, err := l.scan(0); err != nil || next != largeRows {
				t.Errorf("after %s the rows go up to %d: %v", name, next, err)
			}
		}
		must(t, errors.Join(os.Rename(l.dir+".moved", l.dir), l.Close()))
	}
}

func TestRowsStayDroppedAfterAKill(t *testing.T) {
	l := newLargeIndex(t)
	must(t, l.open())
	must(t, errors.Join(l.load(100), l.reset()))

	killed := &largeIndex{t: t, dir: l.dir + ".killed"}
	must(t, errors.Join(os.CopyFS(killed.dir, os.DirFS(l.dir)), l.Close(), killed.open()))

	if _, err := killed.value(currentTable + rowKey(100)); !errors.Is(err, ErrNoRow) {
		t.Errorf("a dropped row gives %v", err)
	}
	must(t, killed.Close())
}
