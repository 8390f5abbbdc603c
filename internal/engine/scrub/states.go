package scrub

import (
	"cmp"
	"context"
	"os/exec"
	"strconv"
	"strings"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/secrets"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/engine/evidence"
	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/local"
)

const commandTimeout = time.Minute

// Watcher logs each change of a server's state, and runs the user's command. It remembers
// the states, so that a restart announces nothing twice.
type Watcher struct {
	comparer evidence.Comparer
	assessor *evidence.Assessor
	budget   *Budget
	home     home.Dir
	command  string

	known local.Notes[health.State]
	// idle is closed when the last command has ended. Commands run one by one.
	idle chan struct{}
}

// NewWatcher returns a Watcher that is not running yet. command may be empty.
func NewWatcher(comparer evidence.Comparer, assessor *evidence.Assessor, budget *Budget, h home.Dir, command string) *Watcher {
	w := &Watcher{
		comparer: comparer, assessor: assessor, budget: budget, home: h, command: command,
		known: local.NotesOf[health.State](comparer.Index, "state"), idle: make(chan struct{}),
	}
	close(w.idle)
	return w
}

// Run watches until ctx ends.
func (w *Watcher) Run(ctx context.Context) {
	pool := w.comparer.Pool
	requests := int64(config.WatchRequests * pool.All().Len())

	timer := time.NewTimer(w.budget.settings.WatchPause(requests, 0))
	defer timer.Stop()

	for ctx.Err() == nil {
		select {
		case <-timer.C:
			spent := w.budget.spend(ctx, requests, w.look)
			timer.Reset(w.budget.settings.WatchPause(max(spent.Requests, requests), spent.BytesRead))
		case <-pool.Changes():
		case <-w.comparer.Ledger.Changes():
		case <-ctx.Done():
		}

		verdict, err := w.assessor.Verdict(context.WithoutCancel(ctx), evidence.Scope{ServersOnly: true})
		for i, server := range verdict.Servers {
			// A server that nobody has asked yet only seems well, and an unproven one is about to be judged.
			if err == nil && server.State != "" && pool.All().Has(i) && pool.Servers[i].Asked() && server.State != health.Unproven && verdict.Evidence.Role != health.Superseded {
				w.announce(i, server)
			}
		}
		if err == nil && w.assessor.BackupDue > 0 && verdict.Evidence.Role != health.Superseded {
			w.announceBackup(verdict.Evidence)
		}
		if err == nil && verdict.Evidence.Role == health.Writer {
			w.announceLocks(verdict.Evidence)
		}
	}
}

// look asks the servers, even if nothing happens. What it finds shows in the states.
func (w *Watcher) look(ctx context.Context) {
	_, usable := w.comparer.Pool.Probe(ctx)
	_, _ = w.comparer.Survey(ctx, usable, false)
}

func (w *Watcher) announceLocks(e health.Evidence) {
	state, reason := health.OK, ""
	if short := e.LocksShort(); short != 0 {
		state, reason = "overdue", "the locks on "+units.Numbered("server", e.Numbers(short))+" need extending"
	}
	w.change(subject{key: "locks", name: "the extension of the locks"}, state, reason)
}

// Wait returns when the last command has ended. Run must have returned.
func (w *Watcher) Wait() { <-w.idle }

func (w *Watcher) announce(server int, now health.ServerVerdict) {
	number := strconv.Itoa(w.comparer.Pool.Servers[server].Number())
	w.change(subject{number, "server " + number, w.comparer.Pool.Servers[server].URL()}, now.State, now.Reason)
}

func (w *Watcher) announceBackup(e health.Evidence) {
	state := health.OK
	if e.BackupOverdue {
		state = "overdue"
	}
	what := "the last complete backup"
	if e.LastSeries != "" {
		what += " of " + strconv.Quote(e.LastSeries)
	}
	w.change(subject{key: "backup", name: "the backup"}, state, what+": "+units.FormatAge(e.LastBackup, w.assessor.Now()))
}

// subject is what has a state.
type subject struct{ key, name, url string }

func (w *Watcher) change(s subject, now health.State, reason string) {
	previous, err := w.known.Get(s.key)
	if previous = cmp.Or(previous, health.OK); err != nil || previous == now {
		return
	}
	if err := w.known.Set(s.key, now); err != nil {
		return // announcing it now would repeat at every change
	}

	w.comparer.Logger.WithField("reason", reason).Infof("%s is now %s", s.name, now)
	if w.command == "" {
		return
	}

	// Details go in the environment only, since a reason can hold a server's own words.
	environment := append(secrets.Environment(),
		"FMSRFS_SERVER="+s.key, "FMSRFS_URL="+s.url,
		"FMSRFS_STATE="+string(now), "FMSRFS_PREVIOUS_STATE="+string(previous),
		"FMSRFS_REASON="+strings.ReplaceAll(reason, "\x00", ""), "FMSRFS_HOME="+string(w.home))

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
