package local

import (
	"cmp"
	"errors"
	"sync"

	"github.com/dgraph-io/badger/v4"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

// kindSize is the start of a Badger key that names its table and the kind of its row.
const kindSize = 2

// gaps has, for each kind of row, the last stretch of keys that was found empty. New files have the highest
// numbers, so one seek answers for all their rows. It belongs to one transaction, so it is never stale.
type gaps struct {
	mu    sync.Mutex
	known map[string]gap
}

// gap is the keys from first to just before next.
type gap struct{ first, next string }

func (g *gaps) has(key string) bool {
	g.mu.Lock()
	defer g.mu.Unlock()

	known := g.known[key[:kindSize]]
	return known.first <= key && key < known.next
}

func (g *gaps) add(found gap) {
	g.mu.Lock()
	defer g.mu.Unlock()

	if g.known == nil {
		g.known = make(map[string]gap)
	}
	g.known[found.first[:kindSize]] = found
}

// gapFrom takes a deleted key for the gap's end too, so that it never walks over many.
func (x *Index) gapFrom(txn *badger.Txn, key string) (found gap, err error) {
	defer x.guard.review(&err)

	iterator := txn.NewIterator(badger.IteratorOptions{Prefix: []byte(key[:kindSize]), AllVersions: true})
	defer iterator.Close()

	found = gap{first: key, next: lastWith(key[:kindSize])}
	if iterator.Seek([]byte(key)); iterator.Valid() {
		found.next = string(iterator.Item().Key())
	}
	return found, x.guard.vouch(found.first, found.next)
}

// stamped returns a current row as it is stored.
func (s *Snapshot) stamped(key string) ([]byte, error) {
	txn, ordered := s.view(), catalog.HasHistory(key)

	key = currentTable + key
	if ordered && s.reader.gaps.has(key) {
		return nil, cmp.Or(s.index.guard.failed(), ErrNoRow)
	}

	stored, err := s.index.get(txn, key)
	if ordered && errors.Is(err, ErrNoRow) {
		found, err := s.index.gapFrom(txn, key)
		if err != nil {
			return nil, err
		}
		s.reader.gaps.add(found)
	}
	return stored, err
}
