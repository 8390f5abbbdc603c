package localfs

import (
	"errors"
	"os"
	"syscall"

	"github.com/fmsrfs/fmsrfs/internal/buffer"
)

// Long stretches go around the page cache. Filling it costs as much as decrypting
// does, and a large restore would evict what the user works on.
const (
	directFrom = 1 << 20
	alignment  = 4096
)

// Piece is memory for a range of a file, aligned as the file's pages are.
type Piece struct {
	base   int64 // the offset that the buffer starts at
	buffer *buffer.Buffer
}

// NewPiece borrows memory for the range from start to end.
func NewPiece(start, end int64) Piece {
	base := start - start%alignment
	return Piece{base, buffer.New(int(end - base))}
}

// Range returns the memory for a part of the piece.
func (p Piece) Range(start, end int64) []byte {
	return p.buffer.Bytes[start-p.base : end-p.base : end-p.base]
}

// Release gives the memory back.
func (p Piece) Release() { p.buffer.Release() }

// Writer fills a new file from its start to its end, one write at a time.
type Writer struct {
	file *os.File
	// held is the last bytes before end, which wait for the rest of their page.
	held []byte
	end  int64
}

// Write stores a part of a piece, and may overwrite what lies before it there.
// What it skips is a hole.
func (w *Writer) Write(p Piece, start, end int64) error {
	if start == w.end {
		start -= int64(len(w.held))
		copy(p.Range(start, end), w.held)
	} else if err := w.flush(); err != nil {
		return err
	}
	w.held, w.end = w.held[:0], end

	if end-start < directFrom {
		_, err := w.file.WriteAt(p.Range(start, end), start)
		return err
	}

	first, last := (start+alignment-1)/alignment*alignment, end-end%alignment
	w.held = append(w.held, p.Range(last, end)...)

	if _, err := w.file.WriteAt(p.Range(start, first), start); err != nil {
		return err
	}
	return w.writeDirect(p.Range(first, last), first)
}

func (w *Writer) writeDirect(data []byte, offset int64) error {
	if setDirect(w.file, true) {
		_, err := w.file.WriteAt(data, offset)
		setDirect(w.file, false)

		// A filesystem that wants another alignment refuses with EINVAL.
		if !errors.Is(err, syscall.EINVAL) {
			return err
		}
	}

	_, err := w.file.WriteAt(data, offset)
	return err
}

func (w *Writer) flush() error {
	_, err := w.file.WriteAt(w.held, w.end-int64(len(w.held)))
	return err
}

// Finish writes what is held back, and adds a hole if the file is shorter than size.
func (w *Writer) Finish(size int64) error {
	if err := w.flush(); err != nil || size <= w.end {
		return err
	}
	return w.file.Truncate(size)
}

// Close closes the file, finished or not.
func (w *Writer) Close() error { return w.file.Close() }
