package daemon

import (
	"fmt"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
)

const (
	extendEvery = 5 * time.Second
	extendBy    = 30 * time.Second
)

// notify tells systemd, if it started this process. Nothing depends on it hearing.
func notify(state string) {
	_, _ = systemd.SdNotify(false, state)
}

func notifyReady() {
	notify(systemd.SdNotifyReady)
}

// notifyStopping keeps systemd from killing the process until done is called,
// however long the last upload takes.
func notifyStopping() (done func()) {
	extend := fmt.Sprintf("EXTEND_TIMEOUT_USEC=%d", extendBy.Microseconds())
	notify(systemd.SdNotifyStopping + "\n" + extend)

	finished := make(chan struct{})

	go func() {
		for {
			select {
			case <-time.After(extendEvery):
				notify(extend)
			case <-finished:
				return
			}
		}
	}()

	return func() { close(finished) }
}
