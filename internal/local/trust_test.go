package local

import (
	"errors"
	"math/rand/v2"
	"os"
	"testing"
	"time"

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
