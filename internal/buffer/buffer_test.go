package buffer

import (
	"testing"
	"unsafe"

	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func TestBuffersAreAlignedReusedAndLetGo(t *testing.T) {
	for _, size := range []int{1, minSize, minSize + 1, 5<<20 + 3} {
		first, second := New(size), New(size)
		address := uintptr(unsafe.Pointer(&first.Bytes[0]))
		if len(first.Bytes) != size || address%4096 != 0 || first == second {
			t.Errorf("asked for %d bytes, got %d at %x", size, len(first.Bytes), address)
		}

		if first.Release(); New(size) != first {
			t.Errorf("a buffer of %d bytes was not reused", size)
		}
		second.Release()
	}

	testenv.Eventually(t, "the pool empties", func() bool {
		pool.Lock()
		defer pool.Unlock()
		return pool.size == 0 && len(pool.idle) == 0
	})
}
