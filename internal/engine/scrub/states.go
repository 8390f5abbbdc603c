package scrub

import (
	"cmp"
	"context"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/engine/evidence"
	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/local"
)

const (
	// An archive that stays open asks its servers this often, even if nothing happens.
	probeInterval  = 5 * time.Minute
	commandTimeout = time.Minute
)

// Watcher logs each change of a server's state, and runs the user's command. It remembers
// the states, so that a restart announces nothing twice.
type Watcher struct {
	comparer evidence.Comparer
	assessor *evidence.Assessor
	home     home.Dir
	command  string

	known local.Notes[health.State]
	// idle is closed when the last command has ended. Commands run one by one.
	idle chan struct{}
}

// NewWatcher returns a Watcher that is not running yet. command may be empty.
func NewWatcher(comparer evidence.Comparer, assessor *evidence.Assessor, h home.Dir, command string) *Watcher {
	w := &Watcher{
		comparer: comparer, assessor: assessor, home: h, command: command,
		known: local.NotesOf[health.State](comparer.Index, "state"), idle: make(chan struct{}),
	}
	close(w.idle)
	return w
}

// Run watches until ctx ends.
func (w *Watcher) Run(ctx context.Context) {
	ticker := time.NewTicker(probeInterval)
	defer ticker.Stop()

	pool := w.comparer.Pool
	for ctx.Err() == nil {
		select {
		case <-ticker.C:
			_, usable := pool.Probe(ctx)
			_, _ = w.comparer.Survey(ctx, usable, false) // what it finds shows in the states
		case <-pool.Changes():
		case <-w.comparer.Ledger.Changes():
		case <-ctx.Done():
		}

		verdict, err := w.assessor.Verdict(context.WithoutCancel(ctx), evidence.Scope{ServersOnly: true})
		for i, server := range verdict.Servers {
			// A server that nobody has asked yet only seems well, and an unproven one is about to be judged.
			if err == nil && pool.Servers[i].Asked() && server.State != health.Unproven && verdict.Evidence.Role != health.Superseded {
				w.announce(i, server)
			}
		}
	}
}

// Wait returns when the last command has ended. Run must have returned.
func (w *Watcher) Wait() { <-w.idle }

func (w *Watcher) announce(server int, now health.ServerVerdict) {
	key := strconv.Itoa(server + 1)

	previous, err := w.known.Get(key)
	if previous = cmp.Or(previous, health.OK); err != nil || previous == now.State {
		return
	}
	if err := w.known.Set(key, now.State); err != nil {
		return // announcing it now would repeat at every change
	}

	w.comparer.Logger.WithField("reason", now.Reason).Infof("server %s is now %s", key, now.State)
	if w.command == "" {
		return
	}

	// Details go in the environment only, since a reason can hold a server's own words.
	environment := append(os.Environ(),
		"FMSRFS_SERVER="+key, "FMSRFS_URL="+w.comparer.Pool.Servers[server].URL(),
		"FMSRFS_STATE="+string(now.State), "FMSRFS_PREVIOUS_STATE="+string(previous),
		"FMSRFS_REASON="+strings.ReplaceAll(now.Reason, "\x00", ""), "FMSRFS_HOME="+string(w.home))

	before, done := w.idle, make(chan struct{})
	w.idle = done
	go func() {
		defer close(done)
		<-before
		w.runCommand(environment)
	}()
}

func (w *Watcher) runCommand(environment []string) {
	ctx, cancel := context.WithTimeout(context.Background(), commandTimeout)
	defer cancel()

	command := exec.CommandContext(ctx, "/bin/sh", "-c", w.command)
	command.Env = environment
	if err := command.Run(); err != nil {
		w.comparer.Logger.WithError(err).Warn("the on_state_change command failed")
	}
}
