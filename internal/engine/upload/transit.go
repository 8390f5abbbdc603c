package upload

import (
	"sync"

	"github.com/fmsrfs/fmsrfs/internal/local"
)

// transit knows how far the uploads of pending batches are.
type transit struct {
	mu   sync.Mutex
	sent map[uint64]int64 // of each batch's segment
}

// begin returns what hears of the bytes of a batch's shards, which come to total.
func (t *transit) begin(b local.Batch, total int64) func(int) {
	var moved int64

	return func(bytes int) {
		t.mu.Lock()
		defer t.mu.Unlock()

		if t.sent == nil {
			t.sent = make(map[uint64]int64)
		}
		moved = min(moved+int64(bytes), total)
		t.sent[b.Number] = b.SegmentSize * moved / total
	}
}

// after forgets the batches up to a number, and adds up what is sent of the others.
func (t *transit) after(committed uint64) (sent int64) {
	t.mu.Lock()
	defer t.mu.Unlock()

	for batch, bytes := range t.sent {
		if batch <= committed {
			delete(t.sent, batch)
		} else {
			sent += bytes
		}
	}
	return sent
}

// Unsent returns about how many of the pending bytes have yet to leave this machine.
func (u *Uploader) Unsent() int64 {
	sent := u.transit.after(u.Spool.Committed())
	return max(u.Spool.Pending()-sent, 0)
}
