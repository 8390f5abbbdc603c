package local

import (
	"sync"
	"sync/atomic"

	"github.com/dgraph-io/badger/v4"
)

// reader is a read-only transaction that short reads share until the next write.
// Beginning and ending one each wake a goroutine of Badger's, and beginning also
// waits for a write's sync. That costs more than a lookup does.
type reader struct {
	txn   *badger.Txn
	users atomic.Int32 // readers is one, until it retires it

	inodes inodePages
	recent recentRows
	gaps   gaps
}

func (r *reader) release() {
	if r != nil && r.users.Add(-1) == 0 {
		r.txn.Discard()
	}
}

// readers hands out the current reader.
type readers struct {
	mu      sync.Mutex
	current *reader
}

func (rs *readers) acquire(db *badger.DB) *reader {
	rs.mu.Lock()
	defer rs.mu.Unlock()

	if rs.current == nil {
		rs.current = &reader{txn: db.NewTransaction(false)}
		rs.current.users.Add(1)
	}
	rs.current.users.Add(1)
	return rs.current
}

// retire must follow every write, failed or not, so that later reads see it.
func (rs *readers) retire() {
	rs.mu.Lock()
	defer rs.mu.Unlock()

	rs.current.release()
	rs.current = nil
}
