package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/sirupsen/logrus"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

func (a *app) daemonCommand() *cobra.Command {
	var request daemon.MountRequest

	c := &cobra.Command{
		Use:   "daemon",
		Short: "Run the uploads, the idle checker and the health page, without a mount",
		Long: `Stays in the foreground until it gets a signal, and then uploads what is pending.
Other commands run through it meanwhile, and mounts can come and go. If the archive
is mounted already, it keeps that mount's daemon running.`,
		Example: "  fmsrfs daemon --listen 9477",
		Args:    takes(0, 0),
	}

	c.RunE = a.action(func(ctx context.Context, _ []string) error {
		client, err := a.client()
		if err != nil {
			return err
		}
		if !a.verbose {
			a.log.SetLevel(logrus.InfoLevel)
		}
		completeSettings(c.Flags(), &request.Settings)

		// The daemon must outlive whoever reads its log.
		signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
		return daemon.Serve(ctx, a.hurry, client, request, a.showMount)
	})
	addDaemonFlags(c.Flags(), &request)

	return c
}

// addDaemonFlags adds those that mount has too.
func addDaemonFlags(flags *pflag.FlagSet, request *daemon.MountRequest) {
	flags.Var(sizeFlag(&request.CacheSize, config.MinCacheSize), "cache-size", "local disk for data that has been read")
	flags.Var(sizeFlag(&request.SpoolSize, config.MinSpoolSize), "spool-size", "local disk for data not yet uploaded")
	flags.Var(durationFlag(&request.IdleAfter), "idle-after", "start checking after this long without file activity")
	flags.Var(durationFlag(&request.CheckEvery), "check-every", "time between idle checks; 0 turns them off")
	flags.Var(listenFlag(&request.Listen), "listen", "serve the health page and metrics at PORT (on loopback) or HOST:PORT")
}

// completeSettings is needed because to the engine a zero means the configuration's value.
func completeSettings(flags *pflag.FlagSet, settings *daemon.Settings) {
	settings.NoChecker = flags.Changed("check-every") && settings.CheckEvery == 0
	if flags.Changed("idle-after") {
		settings.IdleAfter = max(settings.IdleAfter, time.Millisecond)
	}
}
