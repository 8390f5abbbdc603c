package progress

import (
	"sync"
	"time"
)

// Throttle keeps the latest update and delivers it at a steady pace, so that a
// slow terminal or client never holds up the work. It repeats an unchanged update,
// so that a stall shows as a falling rate.
type Throttle struct {
	stop, stopped chan struct{}

	mu     sync.Mutex // guards latest and set
	latest Update
	set    bool
}

// NewThrottle calls deliver from one goroutine, once an interval from the first update on.
func NewThrottle(interval time.Duration, deliver func(Update)) *Throttle {
	t := &Throttle{stop: make(chan struct{}), stopped: make(chan struct{})}
	go t.run(interval, deliver)

	return t
}

// Set records an update. It is a listener for With.
func (t *Throttle) Set(update Update) {
	t.mu.Lock()
	defer t.mu.Unlock()

	t.latest, t.set = update, true
}

// Stop delivers the last update and ends the deliveries.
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

		if update, set := t.get(); set {
			deliver(update)
		}
	}
}

func (t *Throttle) get() (Update, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()

	return t.latest, t.set
}
