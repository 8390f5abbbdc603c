package archive

import (
	"cmp"
	"context"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"time"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/internal/servers"
)

const (
	// An archive that stays open asks its servers this often, even if nothing happens.
	probeInterval  = 5 * time.Minute
	commandTimeout = time.Minute
)

// stateWatcher logs each change of a server's state, and runs the user's command.
// It remembers the states, so that a restart announces nothing twice.
type stateWatcher struct {
	a     *Archive
	known cache.Notes[string]
	// idle is closed when the last command has ended. Commands run one by one.
	idle chan struct{}
}

func newStateWatcher(a *Archive) *stateWatcher {
	w := &stateWatcher{a: a, known: cache.NotesOf[string](a.index, "state"), idle: make(chan struct{})}
	close(w.idle)
	return w
}

func (w *stateWatcher) run(ctx context.Context) {
	ticker := time.NewTicker(probeInterval)
	defer ticker.Stop()

	for ctx.Err() == nil {
		select {
		case <-ticker.C:
			w.a.pool.Probe(ctx)
		case <-w.a.pool.Changes():
		case <-w.a.ledger.Changes():
		case <-ctx.Done():
		}

		for i, status := range w.a.serverStatuses() {
			// A server that nobody has asked yet only seems well.
			if w.a.pool.Servers[i].Asked() {
				w.compare(status)
			}
		}
	}
}

func (w *stateWatcher) compare(status ServerStatus) {
	key := strconv.Itoa(status.Server)

	previous, err := w.known.Get(key)
	if previous = cmp.Or(previous, string(servers.OK)); err != nil || previous == status.State {
		return
	}
	if err := w.known.Set(key, status.State); err != nil {
		return // announcing it now would repeat at every change
	}

	w.a.logger.WithField("reason", status.Reason).Infof("server %d is now %s", status.Server, status.State)
	if w.a.settings.OnStateChange == "" {
		return
	}

	before, done := w.idle, make(chan struct{})
	w.idle = done
	go func() {
		defer close(done)
		<-before
		w.runCommand(status, previous)
	}()
}

// runCommand passes details in the environment only, since a reason can hold a
// server's own words.
func (w *stateWatcher) runCommand(status ServerStatus, previous string) {
	ctx, cancel := context.WithTimeout(context.Background(), commandTimeout)
	defer cancel()

	command := exec.CommandContext(ctx, "/bin/sh", "-c", w.a.settings.OnStateChange)
	command.Env = append(os.Environ(),
		"FMSRFS_SERVER="+strconv.Itoa(status.Server), "FMSRFS_URL="+status.URL,
		"FMSRFS_STATE="+status.State, "FMSRFS_PREVIOUS_STATE="+previous,
		"FMSRFS_REASON="+strings.ReplaceAll(status.Reason, "\x00", ""), "FMSRFS_HOME="+string(w.a.home))

	if err := command.Run(); err != nil {
		w.a.logger.WithError(err).Warn("the on_state_change command failed")
	}
}
