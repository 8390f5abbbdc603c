package localfs

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func TestLongAndShortWritesAndHolesInAnyOrder(t *testing.T) {
	random := rand.New(rand.NewPCG(testenv.Seed(t), 0))
	lengths := []int{1, alignment - 1, alignment, directFrom - 1, directFrom, directFrom + 1, directFrom + alignment + 7}
	gaps := []int{0, 0, 0, 1, alignment, 3*alignment + 5}
	source := testenv.Bytes(1, 3*directFrom)

	dir, _, err := Root().OpenDir(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer dir.Close()

	for range 40 {
		w, err := dir.Create("file")
		if err != nil {
			t.Fatal(err)
		}

		var want []byte
		for range 6 {
			want = append(want, make([]byte, gaps[random.IntN(len(gaps))])...)
			start := int64(len(want))
			want = append(want, source[random.IntN(directFrom):][:lengths[random.IntN(len(lengths))]]...)
			end := int64(len(want))

			piece := NewPiece(start, end)
			copy(piece.Range(start, end), want[start:])
			err = errors.Join(err, w.Write(piece, start, end))
			piece.Release()
		}
		want = append(want, make([]byte, gaps[random.IntN(len(gaps))])...)
		err = errors.Join(err, w.Finish(int64(len(want))), w.Close())

		got, readErr := os.ReadFile(dir.Path("file"))
		if err := errors.Join(err, readErr, os.Remove(dir.Path("file"))); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("read %d bytes that are not the %d written: %v", len(got), len(want), err)
		}
	}
}
