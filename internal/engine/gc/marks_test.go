package gc

import (
	"encoding/binary"
	"errors"
	"math"
	"os"
	"slices"
	"testing"

	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func TestMarksComeBackInOrderWhereverTheyWereKept(t *testing.T) {
	for _, limit := range []int{1, 100, 10_000} {
		set, all := &markSet{dir: t.TempDir(), limit: limit}, []mark{0, math.MaxUint64}
		for random := range slices.Chunk(testenv.Bytes(1, 1000*markSize), markSize) {
			all = append(all, mark(binary.BigEndian.Uint64(random)))
		}

		var err error
		for _, m := range slices.Concat(all, all[:300]) {
			err = errors.Join(err, set.add(m))
		}
		err = errors.Join(err, set.seal())

		var got []mark
		for prefix := range prefixes {
			marks, readErr := set.with(prefix)
			got, err = append(got, marks...), errors.Join(err, readErr)
		}

		left, _ := os.ReadDir(set.dir)
		if slices.Sort(all); err != nil || !slices.Equal(got, all) || len(left) > 0 {
			t.Errorf("with a limit of %d: %d marks of %d, files %v, %v", limit, len(got), len(all), left, err)
		}
		set.close()
	}
}

func TestASpoiltMarkIsAnError(t *testing.T) {
	set := &markSet{dir: t.TempDir(), limit: 1}
	defer set.close()

	if err := errors.Join(set.add(5), set.seal()); err != nil {
		t.Fatal(err)
	}
	if _, err := set.file.WriteAt([]byte{6}, markSize-1); err != nil {
		t.Fatal(err)
	}

	if marks, err := set.with(0); err == nil {
		t.Errorf("got %v", marks)
	}
}

func TestThePresentOutweighsHistory(t *testing.T) {
	for _, limit := range []int{1, 100} {
		set := &markSet{dir: t.TempDir(), limit: limit}
		err := errors.Join(set.add(2|pastOnly), set.add(4|pastOnly), set.add(2), set.add(2|pastOnly), set.seal())

		if marks, readErr := set.with(0); errors.Join(err, readErr) != nil || !slices.Equal(marks, []mark{2, 4 | pastOnly}) {
			t.Errorf("with a limit of %d: %v, %v, %v", limit, marks, err, readErr)
		}
		set.close()
	}
}
