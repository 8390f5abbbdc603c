package sftp

import (
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"
)

// watchdog reads the server's answers, and ends a link on which calls wait but
// nothing arrives. Abandoned calls count too, so they cannot pile up for ever.
type watchdog struct {
	answers io.Reader
	limit   time.Duration
	heard   atomic.Int64 // bytes

	mu      sync.Mutex // guards the rest
	waiting int
	timer   *time.Timer // runs while waiting is above zero
}

func newWatchdog(answers io.Reader, limit time.Duration, kill func(error)) *watchdog {
	timer := time.AfterFunc(limit, func() { kill(fmt.Errorf("the server made no progress for %v", limit)) })

	return &watchdog{answers: answers, limit: limit, timer: timer}
}

func (d *watchdog) begin() {
	d.mu.Lock()
	defer d.mu.Unlock()

	if d.waiting++; d.waiting == 1 {
		d.timer.Reset(d.limit)
	}
}

func (d *watchdog) end() {
	d.mu.Lock()
	defer d.mu.Unlock()

	if d.waiting--; d.waiting == 0 {
		d.timer.Stop()
	}
}

func (d *watchdog) Read(p []byte) (int, error) {
	n, err := d.answers.Read(p)
	d.heard.Add(int64(n))

	d.mu.Lock()
	defer d.mu.Unlock()

	if n > 0 && d.waiting > 0 {
		d.timer.Reset(d.limit)
	}

	return n, err
}
