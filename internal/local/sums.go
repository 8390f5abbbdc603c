package local

import (
	"encoding/binary"
	"os"

	"github.com/dgraph-io/badger/v4/options"
)

// Fewer tables than this are quick to verify block by block.
const minSummedTables = 8

// tableSums remembers the checksums of whole tables that were verified block by block. A table never changes,
// and comparing that is much quicker. What the file lacks or has wrong is verified again; 0 is for a table that never was.
type tableSums map[uint64]tableSum

type tableSum struct {
	sum         uint64
	compression options.CompressionType // the first release's tables have one
}

const sumSize = 8 + 8 + 1

// SumsOf returns the file beside an index that speeds up its verifying.
func SumsOf(dir string) string { return dir + ".sums" }

func loadSums(dir string) tableSums {
	sums := make(tableSums)
	data, _ := os.ReadFile(SumsOf(dir)) // then there are none

	for ; len(data) >= sumSize; data = data[sumSize:] {
		sums[binary.BigEndian.Uint64(data)] = tableSum{binary.BigEndian.Uint64(data[8:]), options.CompressionType(data[16])}
	}
	return sums
}

func (s tableSums) save(dir string) {
	var data []byte
	for id, t := range s {
		data = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(data, id), t.sum)
		data = append(data, byte(t.compression))
	}
	_ = os.WriteFile(SumsOf(dir), data, 0o600) // then the next verifying takes longer
}

// verify reads some tables whole, and notes their checksums.
func (s tableSums) verify(dir string, ids []uint64) error {
	group, sums := onAllCores(), make([]uint64, len(ids))
	for i, id := range ids {
		group.Go(func() (err error) {
			sums[i], err = verifyTable(dir, id, s[id])
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}

	for i, id := range ids {
		s[id] = tableSum{sums[i], s[id].compression}
	}
	return nil
}
