package local

import (
	"errors"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func TestLookupsThatFindNothingHideNoRow(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "index")
	x, err := CreateIndex(dir, volume.NewSpace(filepath.Dir(dir)))
	must(t, err)
	defer x.Close()

	random, present := rand.New(rand.NewPCG(testenv.Seed(t), 0)), make(map[string]bool)
	anyKey := func() string {
		kinds := []string{catalog.EntryPrefix, catalog.ExtentPrefix, catalog.InodePrefix}
		return catalog.Key(kinds[random.IntN(len(kinds))], random.Uint64N(12)) + strings.Repeat("\x00", random.IntN(2))
	}

	for batch := uint64(1); batch <= 60; batch++ {
		change := catalog.Change{Key: anyKey(), Value: []byte{1}, Removed: random.IntN(3) == 0}
		must(t, x.applyBatch(catalog.Batch{Number: batch, Changes: []catalog.Change{change}}))
		present[change.Key] = !change.Removed

		snapshot := x.Snapshot()
		for range 100 {
			key := anyKey()
			if _, err := snapshot.Rows().Get(key); (err == nil) != present[key] || (err != nil && !errors.Is(err, ErrNoRow)) {
				t.Fatalf("after batch %d, %q gives %v", batch, key, err)
			}
		}
		snapshot.Close()
	}
}
