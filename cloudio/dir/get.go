package dir

import (
	"context"
	"os"
	"sync"
	"syscall"

	"github.com/fmsrfs/fmsrfs/cloudio"
)

// bounceSize takes one chunk's share of a long read in one go.
const bounceSize = 1536 << 10

// A read that has to wait goes through one of these, so that it can be
// abandoned without leaving the caller's buffer in the kernel's hands.
var bounceBuffers = sync.Pool{New: func() any { return new([bounceSize]byte) }}

func (s *store) Get(ctx context.Context, name string, offset int64, buf []byte) (int, error) {
	if err := cloudio.CheckRange(name, offset); err != nil {
		return 0, err
	}

	file, err := readStep(ctx, s, 0, func() (*os.File, error) { return openRegular(s.path(name)) }, closeLater)
	if err != nil {
		return 0, s.failure(ctx, "get", name, err)
	}
	defer closeLater(file)

	n, err := s.read(ctx, file, offset, buf)

	return n, s.failure(ctx, "get", name, err)
}

func openRegular(path string) (*os.File, error) {
	// Without O_NONBLOCK, a FIFO would keep us waiting for a writer.
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK|syscall.O_NOCTTY, 0)
	if err != nil {
		return nil, err
	}

	info, err := file.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = errNotRegular
	}
	if err != nil {
		file.Close()

		return nil, err
	}

	return file, nil
}

func (s *store) read(ctx context.Context, file *os.File, offset int64, buf []byte) (int, error) {
	filled, direct := 0, len(buf) >= directFrom && setDirect(file, true)

	for filled < len(buf) {
		n := 0
		if !direct {
			n = readCached(file, offset+int64(filled), buf[filled:])
		}
		if n == 0 {
			var err error
			if n, err = s.readWaiting(ctx, file, offset+int64(filled), buf[filled:]); n == 0 {
				return filled, err
			}
		}
		filled += n
	}

	return filled, nil
}

// readWaiting reads some bytes, and none only at the end or with an error.
func (s *store) readWaiting(ctx context.Context, file *os.File, offset int64, buf []byte) (int, error) {
	bounce := bounceBuffers.Get().(*[bounceSize]byte)

	part, err := readStep(ctx, s, len(buf), func() ([]byte, error) { return readAround(file, offset, len(buf), bounce[:]) }, nil)
	if err != nil {
		return 0, err // the buffer may still be in use, so it is not put back
	}

	n := copy(buf, part)
	bounceBuffers.Put(bounce)

	return n, nil
}
