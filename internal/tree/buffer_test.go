package tree

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func TestTheBufferHoldsWhatWasWrittenLast(t *testing.T) {
	const size = 400
	random := rand.New(rand.NewPCG(testenv.Seed(t), 0))

	for range 300 {
		var b writeBuffer
		want := make([]byte, size)

		for write := range 25 {
			offset := random.IntN(size)
			data := bytes.Repeat([]byte{byte(write + 1)}, 1+random.IntN(min(60, size-offset)))
			b.write(int64(offset), data)
			copy(want[offset:], data)

			if random.IntN(8) == 0 {
				b.join()
			}

			from := random.IntN(size)
			got := make([]byte, random.IntN(size-from+1))
			b.overlay(int64(from), got)

			if !bytes.Equal(got, want[from:][:len(got)]) || int(b.bytes) != size-bytes.Count(want, []byte{0}) {
				t.Fatalf("from %d the buffer has %v and counts %d bytes, want %v", from, got, b.bytes, want)
			}
		}
	}
}
