package blob

import "sync"

// Buffer has room for any blob, sealed or open.
type Buffer [MaxSize + 4096]byte

var buffers = sync.Pool{New: func() any { return new(Buffer) }}

// Borrow returns a buffer with arbitrary content.
func Borrow() *Buffer { return buffers.Get().(*Buffer) }

// Return gives a buffer back for reuse.
func Return(b *Buffer) { buffers.Put(b) }
