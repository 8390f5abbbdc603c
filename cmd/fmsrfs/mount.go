package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/sirupsen/logrus"
	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/mountpoint"
	"github.com/fmsrfs/fmsrfs/internal/base/paths"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
	"github.com/fmsrfs/fmsrfs/internal/service/statuspage"
)

type mountFlags struct {
	request        daemon.MountRequest
	foreground     bool
	noInit         bool
	detached       bool // this process is the daemon that another has started
	passphraseFile string
}

func (a *app) mountCommand() *cobra.Command {
	var f mountFlags

	c := &cobra.Command{
		Use:   "mount DIR",
		Short: "Mount the archive",
		Long: `Mounts the archive at DIR, which is created if needed, and returns once it is
usable. A daemon stays behind; it logs to fmsrfs.log in the home. If the home has
no archive, a trial one is created on four directories in it.

With --at or --snapshots, the mount is read-only and can stand beside the live one.`,
		Example: `  fmsrfs mount ~/archive
  fmsrfs mount ~/archive --listen 9477 --cache-size 10G
  fmsrfs mount ~/yesterday --at 1d
  fmsrfs mount --snapshots ~/past`,
		Args: takes(1, 1),
	}

	c.RunE = a.action(func(ctx context.Context, args []string) error {
		completeSettings(c.Flags(), &f.request.Settings)

		return a.runMount(ctx, args[0], f)
	})

	flags, request := c.Flags(), &f.request
	flags.BoolVarP(&f.foreground, "foreground", "f", false, "stay in the foreground, and log to standard error")
	flags.BoolVar(&request.Options.ReadOnly, "read-only", false, "refuse changes")
	flags.BoolVar(&request.Options.AllowOther, "allow-other", false, "let other users in, as far as the files' permissions allow")
	flags.BoolVar(&request.Options.NoExec, "noexec", false, "keep the files from being run as programs")
	addAtFlag(flags, &request.Options.At)
	flags.BoolVar(&request.Options.Snapshots, "snapshots", false, "show all snapshots, each as NAME/TIME")
	addDaemonFlags(flags, request)
	flags.BoolVar(&f.noInit, "no-init", false, "fail if the home has no archive, rather than create one")
	addPassphraseFlag(flags, &f.passphraseFile)

	flags.BoolVar(&f.detached, "daemon", false, "")
	_ = flags.MarkHidden("daemon")
	c.MarkFlagsMutuallyExclusive("at", "snapshots")

	return c
}

func (a *app) runMount(ctx context.Context, dir string, f mountFlags) error {
	client, err := a.client()
	if err != nil {
		return err
	}

	if (f.detached || f.foreground) && !a.verbose {
		a.log.SetLevel(logrus.InfoLevel)
	}
	if f.detached {
		return daemon.ServeDetached(ctx, a.hurry, client)
	}

	if dir, err = localPath(dir); err != nil {
		return err
	}

	request := f.request
	request.Dir = paths.Resolve(dir)
	request.Options.ReadOnly = request.Options.ReadOnly || request.Options.Snapshots || request.Options.At != archive.Point{}

	if !archive.Exists(client.Home) {
		if f.noInit || request.Options.ReadOnly {
			return noArchive(client.Home)
		}
		if err := a.createDefaultArchive(ctx, client.Home, request, f.passphraseFile); err != nil {
			return err
		}
	}

	if f.foreground {
		// The mount must outlive whoever reads its log.
		signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)

		return daemon.MountForeground(ctx, a.hurry, client, request, a.showMount)
	}

	result, err := daemon.Mount(ctx, client, request, a.daemonArguments(client.Home, request.Dir))
	if err == nil {
		a.showMount(result)
	}

	return err
}

// daemonArguments name the home and the directory, for whoever reads `ps`.
func (a *app) daemonArguments(home, dir string) []string {
	args := []string{"mount", "--daemon", "--home", home, dir}
	if a.verbose {
		args = append(args, "--verbose")
	}

	return args
}

// createDefaultArchive first makes sure that the mount can succeed, so that a
// mistake leaves nothing behind.
func (a *app) createDefaultArchive(ctx context.Context, home string, request daemon.MountRequest, passphraseFile string) error {
	if err := mountpoint.Check(request.Dir, home); err != nil {
		return err
	}
	if request.Listen != "" {
		if err := statuspage.TryAddress(request.Listen); err != nil {
			return err
		}
	}

	passphrase, err := a.givenPassphrase(passphraseFile)
	if err != nil {
		return err
	}

	result, created, err := daemon.InitOnce(ctx, daemon.Client{Home: home, Log: a.log}, archive.InitOptions{Passphrase: passphrase})
	if created {
		a.console.note("Created an archive in %s, on %d directories of which any %d give everything back.",
			home, len(result.Servers), result.Need)
		a.adviseOwner(result, passphrase)
	}

	return err
}

func (a *app) showMount(result daemon.MountResult) {
	_ = show(a, result, nil, func() {
		if result.MountPoint == "" {
			a.out.line("The daemon is running, as process %d.", result.PID)
		} else {
			a.out.line("Mounted at %s", result.MountPoint)
		}

		if result.HealthURL != "" {
			a.out.line("Health page at %s", result.HealthURL)
		}
	})
}
