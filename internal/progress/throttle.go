package progress

import (
	"sync"
	"time"
)

// Throttle keeps the latest update and delivers it at a steady pace, so that a
// slow terminal or client never holds up the work.
type Throttle struct {
	stop, stopped chan struct{}

	mu     sync.Mutex // guards latest and fresh
	latest Update
	fresh  bool
}

// NewThrottle calls deliver from one goroutine, at most once an interval.
func NewThrottle(interval time.Duration, deliver func(Update)) *Throttle {
	t := &Throttle{stop: make(chan struct{}), stopped: make(chan struct{})}
	go t.run(interval, deliver)

	return t
}

// Set records an update. It is a listener for With.
func (t *Throttle) Set(update Update) {
	t.mu.Lock()
	defer t.mu.Unlock()

	t.latest, t.fresh = update, true
}

// Stop delivers the last update, if that is still owed, and ends the deliveries.
func (t *Throttle) Stop() {
	close(t.stop)
	<-t.stopped
}

func (t *Throttle) run(interval time.Duration, deliver func(Update)) {
	defer close(t.stopped)

	ticker := time.NewTicker(interval)
	defer ticker.Stop()

	for running := true; running; {
		select {
		case <-ticker.C:
		case <-t.stop:
			running = false
		}

		if update, fresh := t.take(); fresh {
			deliver(update)
		}
	}
}

func (t *Throttle) take() (Update, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()

	fresh := t.fresh
	t.fresh = false

	return t.latest, fresh
}
