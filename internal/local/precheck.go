package local

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"

	"github.com/cespare/xxhash/v2"
	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/badger/v4/y"
	"github.com/dgraph-io/ristretto/v2/z"
	"golang.org/x/sync/errgroup"

	"github.com/fmsrfs/fmsrfs/internal/local/volume"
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

// tableFile is one of Badger's tables, with its least and greatest key.
type tableFile struct {
	id          uint64
	compression options.CompressionType
	size        int64
	first, last string
}

// surveyTables reads what Badger reads of each table when it opens. Badger does so in goroutines
// of its own, where damage causes a panic that nobody can catch.
func surveyTables(dir string) (tables []tableFile, err error) {
	if tables, err = tablesInManifest(dir); err != nil {
		return nil, err
	}

	group := onAllCores()
	for i := range tables {
		t := &tables[i]
		group.Go(func() error {
			return withTable(dir, t.id, func(file *z.MmapFile) error {
				opened, err := openTable(file, t.compression)
				if err == nil {
					t.size, t.first, t.last = opened.Size(), string(y.ParseKey(opened.Smallest())), string(y.ParseKey(opened.Biggest()))
				}
				return err
			})
		})
	}
	return tables, group.Wait()
}

func onAllCores() *errgroup.Group {
	group := new(errgroup.Group)
	group.SetLimit(runtime.GOMAXPROCS(0))
	return group
}

// verifyTable returns the checksum of a sound table. One that has the known checksum is not read block by block.
func verifyTable(dir string, id uint64, known tableSum) (sum uint64, err error) {
	err = withTable(dir, id, func(file *z.MmapFile) error {
		if sum = xxhash.Sum64(file.Data); sum == known.sum {
			return nil
		}

		opened, err := openTable(file, known.compression)
		if err != nil {
			return err
		}
		return opened.VerifyChecksum()
	})
	return sum, err
}

func openTable(file *z.MmapFile, compression options.CompressionType) (*table.Table, error) {
	return table.OpenTable(file, table.Options{BlockSize: 4 << 10, Compression: compression})
}

// withTable has a mapping of its own, since what is read through the lasting one stays in resident memory.
func withTable(dir string, id uint64, use func(*z.MmapFile) error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true)) // a bad sector
	defer func() {
		if cause := recover(); cause != nil {
			err = errors.New("it cannot be read or decoded")
		}
		if err != nil {
			err = fmt.Errorf("table %d: %w", id, err)
		}
	}()

	file, err := z.OpenMmapFile(table.NewFilename(id, dir), os.O_RDONLY, 0)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, z.Munmap(file.Data), file.Fd.Close()) }()

	return use(file)
}

// verifyStrays verifies the files of tables other than the known ones, which are by their ids. Badger deletes them when it opens.
func verifyStrays(dir string, known []tableFile) error {
	entries, _ := os.ReadDir(dir) // then Badger cannot compact either

	for _, entry := range entries {
		id, isTable := table.ParseFileID(entry.Name())
		if !isTable || hasTable(known, id) {
			continue
		}

		// One that Badger deletes meanwhile cannot be read either.
		if isDamagedStray(dir, id) && hasFile(dir, id) {
			return fmt.Errorf("table %d was compacted, and fails its checksum", id)
		}
	}
	return nil
}

// isDamagedStray is false for a table that was only half written, which has no end to open it by.
func isDamagedStray(dir string, id uint64) (finished bool) {
	// Only the manifest knew which it is.
	for _, compression := range []options.CompressionType{options.None, options.Snappy} {
		err := withTable(dir, id, func(file *z.MmapFile) error {
			opened, err := openTable(file, compression)
			if err != nil {
				return err
			}

			finished = true
			return opened.VerifyChecksum()
		})
		if err == nil {
			return false
		}
	}
	return finished
}

// hasFile is false for a table that Badger has deleted, or had begun to.
func hasFile(dir string, id uint64) bool {
	info, err := os.Stat(table.NewFilename(id, dir))
	return !errors.Is(err, os.ErrNotExist) && (err != nil || info.Size() > 0)
}

// tablesInManifest leaves out half-written tables, which Badger deletes itself.
func tablesInManifest(dir string) (tables []tableFile, err error) {
	file, err := os.Open(filepath.Join(dir, badger.ManifestFilename))
	if errors.Is(err, os.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer file.Close()

	manifest, _, err := badger.ReplayManifestFile(file, 0, badgerOptions(dir))
	for id, entry := range manifest.Tables {
		tables = append(tables, tableFile{id: id, compression: entry.Compression})
	}
	return joinTables(tables), err
}

// wasKilled goes by Badger's log, which a Close deletes.
func wasKilled(dir string) bool {
	names, _ := volume.Directory(dir).List() // opening meets the same error
	return slices.ContainsFunc(names, func(name string) bool { return filepath.Ext(name) == ".mem" })
}
