package local

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"sync"

	"github.com/cespare/xxhash/v2"
	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/ristretto/v2/z"
	"golang.org/x/sync/errgroup"
)

// removeEmptyLogs deletes what a kill leaves when it comes just as Badger makes
// or removes a log. Badger would refuse to open it.
func removeEmptyLogs(dir string) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}

	for _, entry := range entries {
		if kind := filepath.Ext(entry.Name()); kind != ".mem" && kind != ".vlog" {
			continue
		}
		if info, err := entry.Info(); err == nil && info.Size() == 0 {
			if err := os.Remove(filepath.Join(dir, entry.Name())); err != nil {
				return err
			}
		}
	}
	return nil
}

// verifyTables checks each table before Badger opens it. Badger does so in
// goroutines of its own, where damage causes a panic that nobody can catch, and its
// compactions drop what follows a damaged block.
func verifyTables(dir string) error {
	tables, err := tablesInManifest(dir)
	if err != nil {
		return err
	}

	var (
		group errgroup.Group
		mu    sync.Mutex
	)
	group.SetLimit(runtime.GOMAXPROCS(0))
	known, sums := loadSums(dir), make(tableSums)

	for id, entry := range tables {
		group.Go(func() error {
			sum, err := verifyTable(table.NewFilename(id, dir), entry.Compression, known[id])
			if err != nil {
				return fmt.Errorf("table %d: %w", id, err)
			}

			mu.Lock()
			defer mu.Unlock()
			sums[id] = sum
			return nil
		})
	}

	if err = group.Wait(); err == nil && len(sums) >= minSummedTables && !maps.Equal(sums, known) {
		sums.save(dir)
	}
	return err
}

// verifyTable has a mapping of its own, since what is read through the lasting one stays in resident memory.
func verifyTable(path string, compression options.CompressionType, known uint64) (sum uint64, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%v", cause)
		}
	}()

	file, err := z.OpenMmapFile(path, os.O_RDONLY, 0)
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, z.Munmap(file.Data), file.Fd.Close()) }()

	if sum = xxhash.Sum64(file.Data); sum == known {
		return sum, nil
	}

	opened, err := table.OpenTable(file, table.Options{BlockSize: 4 << 10, Compression: compression})
	if err != nil {
		return 0, err
	}
	return sum, opened.VerifyChecksum()
}

// tablesInManifest leaves out half-written tables, which Badger deletes itself.
func tablesInManifest(dir string) (map[uint64]badger.TableManifest, error) {
	file, err := os.Open(filepath.Join(dir, badger.ManifestFilename))
	if errors.Is(err, os.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer file.Close()

	manifest, _, err := badger.ReplayManifestFile(file, 0, badgerOptions(dir))
	return manifest.Tables, err
}
