// Package lend lets another goroutine read a caller's buffer, until the caller
// wants it back. HTTP and SFTP clients go on reading after a call has failed.
package lend

import (
	"errors"
	"io"
	"sync"
)

var errRecalled = errors.New("the upload was abandoned")

// Loan is a lent buffer.
type Loan struct {
	mu       sync.Mutex // guards the rest, and is held while data is read
	data     []byte
	recalled bool
}

// New lends data until Recall.
func New(data []byte) *Loan {
	return &Loan{data: data}
}

// Recall ends the loan. Once it returns, no reader touches the buffer.
func (l *Loan) Recall() {
	l.mu.Lock()
	defer l.mu.Unlock()

	l.data, l.recalled = nil, true
}

// Reader returns a new reader of the whole buffer.
func (l *Loan) Reader() io.Reader {
	return &reader{loan: l, size: l.size()}
}

func (l *Loan) size() int {
	l.mu.Lock()
	defer l.mu.Unlock()

	if l.recalled {
		return -1
	}

	return len(l.data)
}

type reader struct {
	loan         *Loan
	offset, size int
}

func (r *reader) Read(p []byte) (int, error) {
	// Even after a recall: a complete upload must not look like a broken one.
	if r.offset == r.size {
		return 0, io.EOF
	}

	r.loan.mu.Lock()
	defer r.loan.mu.Unlock()

	if r.loan.recalled {
		return 0, errRecalled
	}

	n := copy(p, r.loan.data[r.offset:])
	r.offset += n

	return n, nil
}
