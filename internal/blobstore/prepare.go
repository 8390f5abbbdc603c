package blobstore

import (
	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/buffer"
	"github.com/fmsrfs/fmsrfs/internal/local"
)

// Blob is content that is ready to be added.
type Blob struct {
	ID      blob.ID
	content []byte
	sealed  []byte // nil if the archive had it when it was prepared
}

// Prepared is blobs that share their memory.
type Prepared struct {
	Blobs  []Blob
	buffer *buffer.Buffer
}

// Prepare does the slow part of adding contents, outside any lock. They must not
// change until Release.
func (s *Store) Prepare(contents ...[]byte) Prepared {
	blobs, room := make([]Blob, len(contents)), 0
	for i, content := range contents {
		blobs[i] = Blob{ID: s.Sealer.Name(content), content: content}
		room += len(content) + blob.Overhead
	}

	stored := make([]bool, len(blobs))
	_ = s.Spool.View(func(rows local.Rows) error { // Add meets an error again
		for i, b := range blobs {
			stored[i], _ = s.has(rows, b.ID)
		}
		return nil
	})

	p := Prepared{Blobs: blobs, buffer: buffer.New(room)}
	free := p.buffer.Bytes

	for i, b := range blobs {
		if !stored[i] {
			blobs[i].sealed = s.Sealer.Seal(free, b.ID, b.content)
			free = free[len(blobs[i].sealed):]
		}
	}
	return p
}

// SealedSize returns the bytes that adding the blobs is expected to take.
func (p Prepared) SealedSize() (size int64) {
	for _, b := range p.Blobs {
		size += int64(len(b.sealed))
	}
	return size
}

// Release frees the blobs' memory.
func (p Prepared) Release() { p.buffer.Release() }
