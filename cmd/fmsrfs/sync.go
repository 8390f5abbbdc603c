package main

import (
	"context"
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

// explainTime lets a sync that has run out of time say why, before we give up on it.
const explainTime = 2 * time.Second

var errSyncTimeout = errors.New("timed out while another process had the home; pending data stays in the spool, so run `fmsrfs sync` again")

func (a *app) syncCommand() *cobra.Command {
	var timeout time.Duration

	c := &cobra.Command{
		Use:   "sync",
		Short: "Wait until everything is on the servers",
		Long: `Waits until all closed files and all changes of names and metadata are on the
servers. After exit code 0 they survive the loss of this machine.

It exits 3 if the data is stored but some server lacks its share, and 1 if too few
servers take it: the data then stays in the spool. It gives up after one failed
attempt, unless --timeout says how long to keep trying.

In a follower it looks for new commits now.`,
		Example: `  fmsrfs sync
  fmsrfs sync --timeout 10m`,
		Args: takes(0, 0),
		RunE: a.action(func(ctx context.Context, _ []string) error { return a.runSync(ctx, timeout) }),
	}

	c.Flags().Var(durationFlag(&timeout), "timeout", "keep trying for this long, and wait no longer")

	return c
}

func (a *app) runSync(ctx context.Context, timeout time.Duration) error {
	a.warnOfStrayFiles()

	var request daemon.SyncRequest

	if timeout > 0 {
		request.Deadline = time.Now().Add(timeout)

		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadlineCause(ctx, request.Deadline.Add(explainTime), errSyncTimeout)
		defer cancel()
	}

	result, err := perform(ctx, a, daemon.Sync, request)
	if !hasResult(err) && result.PendingBytes == 0 {
		return err
	}

	return show(a, result, err, func() { a.printSynced(result, err) })
}

func (a *app) printSynced(result archive.SyncResult, err error) {
	switch {
	case err == nil:
		a.out.line("Everything is on the servers, as commit %d.", result.Commit)
	case hasResult(err) && len(result.BadServers) > 0:
		a.out.line("Everything is stored, as commit %d, but not on %s.", result.Commit, serverList(result.BadServers))
	}
}

func serverList(servers []int) string { return units.Numbered("server", servers) }
