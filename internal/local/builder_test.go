package local

import (
	"maps"
	"path/filepath"
	"testing"

	"github.com/dgraph-io/badger/v4"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
)

func built(t *testing.T, checkpointBytes int64) map[string]string {
	home := t.TempDir()
	b, err := NewBuilder(filepath.Join(home, "index"), volume.NewSpace(home), catalog.Checkpoint{Bytes: checkpointBytes})
	must(t, err)
	defer func() { must(t, b.Close()) }()

	inode := catalog.Key(catalog.InodePrefix, 300)
	must(t, b.Load([]catalog.Version{
		{Key: catalog.Key(catalog.EntryPrefix, 1) + "name", Value: catalog.Entry{Inode: 300}.Encode(), Since: 1},
		{Key: inode, Value: []byte("second"), Since: 2},
		{Key: inode, Value: []byte("first"), Since: 1, Until: 2},
	}))

	next := catalog.Commit{Batches: []catalog.Batch{{Number: 3, Changes: []catalog.Change{{Key: inode, Value: []byte("third")}}}}}
	next.Number, next.Through = 3, 3
	must(t, b.Apply(next))

	index, err := b.Index()
	must(t, err)

	rows := make(map[string]string)
	must(t, index.db.View(func(txn *badger.Txn) error {
		iterator := txn.NewIterator(badger.IteratorOptions{})
		defer iterator.Close()

		for iterator.Rewind(); iterator.Valid(); iterator.Next() {
			value, err := iterator.Item().ValueCopy(nil)
			must(t, err)
			rows[string(iterator.Item().Key())] = string(value)
		}
		return nil
	}))
	return rows
}

func TestALargeCheckpointBuildsTheSameIndex(t *testing.T) {
	small, large := built(t, 1), built(t, 1<<40)

	if _, traced := small[replacedKey(catalog.Key(catalog.InodePrefix, 300), 2)]; !traced || !maps.Equal(small, large) {
		t.Errorf("got %q, want %q", large, small)
	}
}
