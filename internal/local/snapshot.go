package local

import (
	"cmp"
	"errors"
	"math"
	"strings"

	"github.com/dgraph-io/badger/v4"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

// Snapshot is the index at one moment. It holds no lock, so it suits long scans.
// It serves one goroutine.
type Snapshot struct {
	index  *Index
	reader *reader
}

// Snapshot returns the index as it is now.
func (x *Index) Snapshot() *Snapshot { return &Snapshot{index: x, reader: x.readers.acquire(x.db)} }

// WholeSnapshot returns the index as it is between two batches, and the number of
// the last one in it.
func (x *Index) WholeSnapshot() (*Snapshot, uint64, error) {
	x.applying.Lock()
	defer x.applying.Unlock()

	if x.torn {
		return nil, 0, errors.New("the index holds part of a batch; free some space, and try again")
	}
	return x.Snapshot(), x.lastBatch(), nil
}

// lazySnapshot starts only when it is first read, which most updates never need.
func (x *Index) lazySnapshot() *Snapshot { return &Snapshot{index: x} }

func (s *Snapshot) view() *badger.Txn {
	if s.reader == nil {
		s.reader = s.index.readers.acquire(s.index.db)
	}
	return s.reader.txn
}

// Close releases the snapshot.
func (s *Snapshot) Close() {
	s.reader.release()
	s.reader = nil
}

// Rows returns the current rows.
func (s *Snapshot) Rows() Rows { return Rows{currentRows{s}} }

// At returns the namespace as it was after a batch.
func (s *Snapshot) At(batch uint64) Rows { return Rows{pastRows{s, batch}} }

// Dump visits every version of the rows with a prefix: the current ones, then
// the past ones.
func (s *Snapshot) Dump(prefix string, visit func(catalog.Version) error) error {
	for _, table := range []string{currentTable, historyTable} {
		if err := s.scan(table, prefix, "", visit); err != nil {
			return err
		}
	}
	return nil
}

func (s *Snapshot) scan(table, prefix, after string, visit func(catalog.Version) error) error {
	c := s.cursor(table, prefix, after)
	defer c.close()

	for ; c.valid; c.advance() {
		if err := visit(c.Version); err != nil {
			return err
		}
	}
	return c.err
}

// cursor walks one table's versions in key order.
type cursor struct {
	catalog.Version
	valid bool
	err   error

	iterator     *badger.Iterator
	table, after string

	// A row counts once the guard has vouched for all keys from start up to it. That holds for those before
	// doubt, as long as the trust does.
	guard             *guard
	trust             *trust
	start, doubt, end string
}

// lastWith returns a key that no key with the prefix comes after.
func lastWith(prefix string) string {
	stem := prefix
	for stem[len(stem)-1] == math.MaxUint8 {
		stem = stem[:len(stem)-1]
	}
	return stem[:len(stem)-1] + string([]byte{stem[len(stem)-1] + 1})
}

func (s *Snapshot) cursor(table, prefix, after string) *cursor {
	return s.cursorFrom(table, prefix, max(prefix, after), after)
}

func (s *Snapshot) cursorFrom(table, prefix, start, after string) *cursor {
	c := &cursor{table: table, after: after, guard: s.index.guard, start: table + start, end: lastWith(table + prefix)}
	c.iterator = s.view().NewIterator(badger.IteratorOptions{Prefix: []byte(table + prefix)})

	if c.err = c.vouch(c.start); c.err == nil {
		c.seek()
		c.advance()
	}
	return c
}

func (c *cursor) seek() {
	defer c.guard.review(&c.err)
	c.iterator.Seek([]byte(c.start))
}

func (c *cursor) vouch(key string) error {
	c.trust = c.guard.trust.Load()
	if err := c.guard.vouch(c.start, key); err != nil {
		return err
	}

	c.doubt = c.end
	if next, found := c.guard.nextDoubt(c.start); found {
		c.doubt = min(next.first, c.end)
	}
	return nil
}

func (c *cursor) advance() {
	defer func() { c.valid = c.valid && c.err == nil }()
	defer c.guard.review(&c.err)

	for c.valid = false; !c.valid && c.err == nil && c.iterator.Valid(); c.iterator.Next() {
		item := c.iterator.Item()
		key := string(item.Key())
		if c.Key = key[len(c.table):]; key >= c.doubt || c.trust.expired() {
			if c.err = c.vouch(key); c.err != nil {
				return
			}
		}

		if c.table == historyTable {
			split := len(c.Key) - untilSize
			c.Key, c.Until = c.Key[:split], catalog.KeyNumber(c.Key[split:])
		}

		var stored []byte
		stored, c.err = item.ValueCopy(nil)
		c.Since, c.Value = unstamp(stored)
		c.valid = c.err == nil && c.Key > c.after
	}

	if !c.valid && c.err == nil && (c.doubt < c.end || c.trust.expired()) {
		c.err = c.vouch(c.end)
	}
}

func (c *cursor) close() { c.iterator.Close() }

// merge visits the current rows that are no newer than batch, together with the
// changes that upper yields in key order, which win.
func (s *Snapshot) merge(prefix, after string, batch uint64, upper func(func(catalog.Change) error) error, visit Visitor) error {
	lower := s.cursor(currentTable, prefix, after)
	defer lower.close()

	// catchUp visits the lower rows before limit; all of them if it is empty.
	catchUp := func(limit string) error {
		for ; lower.valid && (limit == "" || lower.Key <= limit); lower.advance() {
			if lower.Key == limit || lower.Since > batch {
				continue
			}
			if strings.HasPrefix(prefix, catalog.EntryPrefix) {
				s.reader.recent.add(lower.Key, lower.Value)
			}
			if err := visit(lower.Key, lower.Value); err != nil {
				return err
			}
		}
		return lower.err
	}

	err := upper(func(change catalog.Change) error {
		if err := catchUp(change.Key); err != nil || change.Removed {
			return err
		}
		return visit(change.Key, change.Value)
	})
	if err != nil {
		return err
	}
	return catchUp("")
}

type currentRows struct{ *Snapshot }

func (r currentRows) get(key string) (value []byte, err error) {
	r.view()

	isSegment, isEntry := strings.HasPrefix(key, catalog.SegmentPrefix), strings.HasPrefix(key, catalog.EntryPrefix)
	if isSegment || isEntry {
		value = r.reader.recent.get(key)
	} else if isInodeKey(key) {
		value = r.reader.inodes.get(r.Snapshot, key)
	}
	if value != nil {
		return value, nil
	}

	stored, err := r.stamped(key)
	if _, value = unstamp(stored); err == nil && isSegment {
		r.reader.recent.add(key, value)
	} else if err == nil && isEntry {
		r.reader.recent.addNextNames(r.Snapshot, key)
	}
	return value, err
}

func (r currentRows) each(prefix, after string, visit Visitor) error {
	return r.scan(currentTable, prefix, after, func(v catalog.Version) error { return visit(v.Key, v.Value) })
}

type pastRows struct {
	*Snapshot
	batch uint64
}

func (r pastRows) get(key string) ([]byte, error) {
	stored, err := r.index.get(r.view(), currentTable+key)
	if err != nil && !errors.Is(err, ErrNoRow) {
		return nil, err
	}
	if since, value := unstamp(stored); err == nil && (since <= r.batch || !catalog.HasHistory(key)) {
		return value, nil
	}

	// Only the first version that ended after the batch can span it.
	past := r.cursorFrom(historyTable, key+"\x00", catalog.Key(key+"\x00", r.batch+1), "")
	defer past.close()

	if past.valid && past.Since <= r.batch {
		return past.Value, nil
	}
	return nil, cmp.Or(past.err, ErrNoRow)
}

func (r pastRows) each(prefix, after string, visit Visitor) error {
	past := func(yield func(catalog.Change) error) error {
		return r.scan(historyTable, prefix, after, func(v catalog.Version) error {
			if v.Since > r.batch || v.Until <= r.batch {
				return nil
			}
			return yield(catalog.Change{Key: v.Key, Value: v.Value})
		})
	}
	return r.merge(prefix, after, r.batch, past, visit)
}
