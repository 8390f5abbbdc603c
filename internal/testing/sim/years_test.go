package sim

import (
	"flag"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/dgraph-io/badger/v4"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

var nights = flag.Int("nights", 0, "how many nightly backups TestYears makes, by default 100; 3653 are ten years")

// TestYears replaces one of a few files every night. What is stored must follow the snapshots
// that the rules keep, however many nights there have been.
func TestYears(t *testing.T) {
	// TestHistories leaves channels of its bubble in this process, so the nights get another.
	if *nights == 0 {
		if output, err := exec.Command(os.Args[0], "-test.run=^TestYears$", "-nights=100").CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, output)
		}
		return
	}

	const (
		files, size = 10, 3000
		gcEvery     = 7
		// A snapshot holds at most all files, each in a segment of its own.
		serverBytes, indexBytes = files * 18 << 10, files * 1200
	)
	rules := archive.Retention{Daily: 7, Monthly: 12, Yearly: 10}

	w := &world{setup: setup{Servers: 4, Need: 2, Code: "fmsr"}, root: scratchDir(t), places: make(map[string]*place), model: newModel()}
	w.create()
	m, source := w.homes[0], rig.NewLocal(t)
	defer m.close()

	made := make(map[uint64]rig.Files)
	for night := 1; night <= *nights; night++ {
		w.skew.Add(int64(24 * time.Hour))
		source.Write(strconv.Itoa(night%files), rig.Random(size))

		result, err := m.archive.Backup(m.ctx, source.Dir, "/", archive.BackupOptions{})
		rig.Must(t, err)
		made[result.Snapshot.Commit] = maps.Clone(source.Files)

		if night%gcEvery != 0 && night != *nights && night%365 != 0 {
			continue
		}
		rig.Must(t, rig.Err(m.archive.GC(m.ctx, archive.GCOptions{Snapshots: rules})))
		if night != *nights && night%365 != 0 {
			continue
		}

		kept, err := m.archive.Snapshots(m.ctx)
		rig.Must(t, err)
		stored, index := w.place(w.urls[0]).snapshot().size(), indexSize(t, m)
		t.Logf("night %d: %d snapshots, %d bytes on a server, %d in the index", night, len(kept), stored, index)

		if len(kept) > rules.Daily+rules.Monthly+rules.Yearly || stored > len(kept)*serverBytes || index > len(kept)*indexBytes {
			t.Fatal("that is more than the rules keep")
		}
	}

	kept, err := m.archive.Snapshots(m.ctx)
	rig.Must(t, err)
	for _, s := range kept {
		out := rig.NewLocal(t)
		rig.Must(t, rig.Err(m.archive.Get(m.ctx, "/", out.Dir, archive.GetOptions{At: archive.Point{Commit: s.Commit}})))
		out.Holds(made[s.Commit])
	}
}

// indexSize adds up all keys and values, so that no table can grow unseen.
func indexSize(t *testing.T, m *machine) (size int) {
	m.close()
	defer func() { rig.Must(t, m.open()) }()

	db, err := badger.Open(badger.DefaultOptions(filepath.Join(m.dir, "index")).WithLogger(nil).WithReadOnly(true))
	rig.Must(t, err)
	defer db.Close()

	rig.Must(t, db.View(func(txn *badger.Txn) error {
		rows := txn.NewIterator(badger.IteratorOptions{})
		defer rows.Close()

		for rows.Rewind(); rows.Valid(); rows.Next() {
			size += int(rows.Item().KeySize() + rows.Item().ValueSize())
		}
		return nil
	}))
	return size
}
