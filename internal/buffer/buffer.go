// Package buffer lends out large, page-aligned memory. Touching a fresh page costs
// more than encrypting it does, so buffers are kept for as long as work goes on,
// which sync.Pool does not promise, and are let go soon after.
package buffer

import (
	"math/bits"
	"slices"
	"sync"
	"time"
)

const (
	// minSize is above the size from which Go aligns an allocation to a page, as
	// direct I/O wants.
	minSize = 64 << 10
	// Sizes are rounded up in eight steps a doubling.
	stepBits = 3

	maxIdle  = 256 << 20
	idleTime = 2 * time.Second
)

// Buffer is borrowed memory. It starts with arbitrary contents.
type Buffer struct {
	Bytes    []byte
	released time.Time
}

var pool struct {
	sync.Mutex
	idle    []*Buffer // the longest unused first
	size    int
	sweeper *time.Timer
}

// New borrows size bytes.
func New(size int) *Buffer {
	if b := reuse(max(size, minSize)); b != nil {
		b.Bytes = b.Bytes[:size]
		return b
	}

	last := max(size, minSize) - 1
	shift := bits.Len(uint(last)) - 1 - stepBits
	b := &Buffer{Bytes: make([]byte, size, (last>>shift+1)<<shift)}

	preferHugePages(b.Bytes[:cap(b.Bytes)])
	return b
}

// WorthLending reports whether a buffer of that size would be mostly used.
func WorthLending(size int) bool { return size >= minSize/2 }

// Clone returns a copy of data. A small one takes only its own size.
func Clone(data []byte) *Buffer {
	if !WorthLending(len(data)) {
		return &Buffer{Bytes: slices.Clone(data)}
	}

	b := New(len(data))
	copy(b.Bytes, data)
	return b
}

// reuse takes the most recent buffer that fits, since it may still be in the cache.
func reuse(size int) *Buffer {
	pool.Lock()
	defer pool.Unlock()

	for i, b := range slices.Backward(pool.idle) {
		if size <= cap(b.Bytes) && cap(b.Bytes) <= size+size/2 {
			return take(i)
		}
	}

	// The new buffer will also serve those who used one that is a little too small.
	if i := slices.IndexFunc(pool.idle, func(b *Buffer) bool { return size*3/4 <= cap(b.Bytes) && cap(b.Bytes) < size }); i >= 0 {
		take(i)
	}

	// The work has changed shape. Making room keeps the total near what it needs.
	limit := max(pool.size-size, 0)
	dropWhile(func(b *Buffer) bool { return pool.size > limit && time.Since(b.released) > idleTime/10 })
	return nil
}

func take(i int) *Buffer {
	b := pool.idle[i]
	pool.idle, pool.size = slices.Delete(pool.idle, i, i+1), pool.size-cap(b.Bytes)
	return b
}

// Release hands the memory on. A buffer that is never released is only garbage.
func (b *Buffer) Release() {
	if b == nil || cap(b.Bytes) < minSize {
		return
	}

	pool.Lock()
	defer pool.Unlock()

	b.released = time.Now()
	pool.idle, pool.size = append(pool.idle, b), pool.size+cap(b.Bytes)
	dropWhile(func(*Buffer) bool { return pool.size > maxIdle })

	if pool.sweeper == nil {
		pool.sweeper = time.AfterFunc(idleTime, sweep)
	}
}

func dropWhile(unwanted func(*Buffer) bool) {
	for len(pool.idle) > 0 && unwanted(pool.idle[0]) {
		take(0)
	}
}

func sweep() {
	pool.Lock()
	defer pool.Unlock()

	dropWhile(func(b *Buffer) bool { return time.Since(b.released) > idleTime })
	if pool.sweeper = nil; len(pool.idle) > 0 {
		pool.sweeper = time.AfterFunc(idleTime, sweep)
	}
}
