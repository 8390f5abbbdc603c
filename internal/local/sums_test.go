package local

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
	"github.com/dgraph-io/badger/v4/table"

	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func TestDamageIsFoundInATableWhoseSumIsKnown(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "index")

	db, err := badger.Open(badgerOptions(dir))
	if err == nil {
		err = errors.Join(db.Update(func(txn *badger.Txn) error { return txn.Set([]byte("key"), testenv.Bytes(1, 3000)) }), db.Close())
	}
	paths, _ := filepath.Glob(filepath.Join(dir, "*.sst"))
	if err != nil || len(paths) != 1 {
		t.Fatal(paths, err)
	}

	id, _ := table.ParseFileID(paths[0])
	sum, err := verifyTable(paths[0], options.Snappy, 0)
	tableSums{id: sum}.save(dir)
	if err = errors.Join(err, verifyTables(dir)); err != nil || loadSums(dir)[id] != sum {
		t.Fatal(err)
	}

	data, err := os.ReadFile(paths[0])
	data[100] ^= 1
	if err = errors.Join(err, os.WriteFile(paths[0], data, 0o600)); err != nil || verifyTables(dir) == nil {
		t.Errorf("the damage went unseen: %v", err)
	}
}
