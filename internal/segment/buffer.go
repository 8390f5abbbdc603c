package segment

import (
	"context"
	"math/bits"
	"sync"
)

const (
	// minBuffer is above the size from which Go aligns an allocation to a page,
	// as direct I/O wants.
	minBuffer = 64 << 10
	// stepBits gives each doubling of the size eight classes.
	stepBits = 3
)

var bufferPools [bits.UintSize << stepBits]sync.Pool

// A buffer is page-aligned, reused memory. It starts with arbitrary contents.
type buffer struct {
	bytes []byte
	class int
}

func newBuffer(size int) *buffer {
	last := max(size, minBuffer) - 1
	shift := bits.Len(uint(last)) - 1 - stepBits
	class := shift<<stepBits + last>>shift

	b, ok := bufferPools[class].Get().(*buffer)
	if !ok {
		b = &buffer{bytes: make([]byte, (last>>shift+1)<<shift), class: class}
	}

	b.bytes = b.bytes[:size]

	return b
}

// release hands the memory on. A buffer that is never released is only garbage.
func (b *buffer) release() {
	if b != nil {
		bufferPools[b.class].Put(b)
	}
}

// A semaphore bounds how many operations hold their buffers at once.
type semaphore chan struct{}

func (s semaphore) acquire(ctx context.Context) error {
	select {
	case s <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s semaphore) release() {
	<-s
}
