package local

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/ristretto/v2/z"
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
// goroutines of its own, where damage causes a panic that nobody can catch; and
// a table that is checked through its lasting mapping stays in resident memory.
func verifyTables(dir string) error {
	tables, err := tablesInManifest(dir)
	if err != nil {
		return err
	}

	for id, entry := range tables {
		if err := verifyTable(table.NewFilename(id, dir), entry.Compression); err != nil {
			return fmt.Errorf("table %d: %w", id, err)
		}
	}
	return nil
}

func verifyTable(path string, compression options.CompressionType) (err error) {
	file, err := z.OpenMmapFile(path, os.O_RDONLY, 0)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, z.Munmap(file.Data), file.Fd.Close()) }()

	opened, err := table.OpenTable(file, table.Options{BlockSize: 4 << 10, Compression: compression})
	if err != nil {
		return err
	}
	return opened.VerifyChecksum()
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
