package local

import (
	"cmp"
	"slices"
	"sync"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/y"
)

// holdTables returns Badger's present tables by their ids, and keeps it from deleting their files.
func holdTables(db *badger.DB) (held []tableFile, release func()) {
	for held = tablesOf(db); ; release() {
		txn := db.NewTransaction(false)
		iterator := txn.NewIterator(badger.IteratorOptions{})

		release = sync.OnceFunc(func() {
			iterator.Close()

			// Once Badger is closed, nobody reads the channel that Discard sends on.
			if !db.IsClosed() {
				txn.Discard()
			}
		})

		// A compaction may have ended in between.
		before := held
		if held = tablesOf(db); slices.Equal(before, held) {
			return held, release
		}
	}
}

func tablesOf(db *badger.DB) (tables []tableFile) {
	for _, t := range db.Tables() {
		tables = append(tables, tableFile{id: t.ID, size: int64(t.OnDiskSize), first: string(y.ParseKey(t.Left)), last: string(y.ParseKey(t.Right))})
	}
	return joinTables(tables)
}

// joinTables returns each table once, by their ids.
func joinTables(lists ...[]tableFile) []tableFile {
	all := slices.Concat(lists...)
	slices.SortStableFunc(all, func(a, b tableFile) int { return cmp.Compare(a.id, b.id) })
	return slices.CompactFunc(all, func(a, b tableFile) bool { return a.id == b.id })
}

// hasTable needs the tables by their ids.
func hasTable(tables []tableFile, id uint64) bool {
	_, found := slices.BinarySearchFunc(tables, id, func(t tableFile, id uint64) int { return cmp.Compare(t.id, id) })
	return found
}

func idsOf(tables []tableFile) (ids []uint64) {
	for _, t := range tables {
		ids = append(ids, t.id)
	}
	return ids
}
