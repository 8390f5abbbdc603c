package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/internal/base/paths"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

func (a *app) umountCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "umount DIR",
		Aliases: []string{"unmount"},
		Short:   "Unmount, and wait until everything is on the servers",
		Long: `Unmounts DIR and syncs. After the last mount it returns once the daemon has
exited. It finds the home by itself, and also clears the mount point of a daemon
that was killed.

The exit code is the sync's. If the servers cannot take the data, DIR is still
unmounted, and the data stays in the spool until the next mount or sync.`,
		Example: "  fmsrfs umount ~/archive",
		Args:    takes(1, 1),
		RunE:    a.action(func(ctx context.Context, args []string) error { return a.runUmount(ctx, args[0]) }),
	}
}

func (a *app) runUmount(ctx context.Context, dir string) error {
	dir, err := localPath(dir)
	if err != nil {
		return err
	}

	// The mount table names the home, so a script without $HOME needs none of its own.
	client, _ := a.client()
	client.Log = a.log

	ctx, done := a.console.showProgress(ctx)
	result, err := daemon.Unmount(ctx, client, paths.Resolve(dir))
	done()

	if !result.Unmounted {
		return err
	}

	return show(a, result, err, func() {
		a.out.line("Unmounted %s", dir)
		a.printSynced(result.SyncResult, err)
	})
}
