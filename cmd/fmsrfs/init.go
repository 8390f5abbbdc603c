package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
)

func (a *app) initCommand() *cobra.Command {
	var (
		options        archive.InitOptions
		passphraseFile string
	)

	c := &cobra.Command{
		Use:   "init [URL...]",
		Short: "Create an archive",
		Long: `Creates an archive on 2 to 64 servers, numbered from 1 in the order given, and
tries a write, a read, a listing and a delete on each. Without URLs it uses
four directories in the home, which is good for a trial only. Each segment goes
to all servers, or with --width to that many of those that have the most room.

A server is a directory, or one of:

  swift://CONTAINER[/PREFIX]
  s3://BUCKET[/PREFIX][?endpoint=URL&region=R]
  sftp://USER@HOST[:PORT]/PATH
  rclone:REMOTE:PATH
  fmsr://HOST:PORT?pin=...

Credentials come from the usual variables. With ?env=OVH_ a server reads
OVH_ST_AUTH, OVH_AWS_ACCESS_KEY_ID and so on instead.`,
		Example: `  fmsrfs init /mnt/a /mnt/b /mnt/c /mnt/d
  fmsrfs init --need 2 /mnt/usb s3://bucket 'swift://box?env=OVH_' sftp://me@nas/archive`,
		RunE: a.action(func(ctx context.Context, args []string) (err error) {
			if options.URLs, err = serverURLs(args); err != nil {
				return err
			}
			if options.Passphrase, err = a.givenPassphrase(passphraseFile); err != nil {
				return err
			}

			return a.runInit(ctx, options)
		}),
	}

	c.Flags().Var(flagOf(&options.Width, "W", parseWidth), "width", "servers that each segment goes to (default all; at most 16)")
	c.Flags().Var(flagOf(&options.Need, "K", parseNeed), "need", "how many of those give it back (default all but two, or all but one below four)")
	c.Flags().StringVar(&options.Code, "code", "fmsr", "fmsr, which repairs with less traffic, or rs for Reed-Solomon")
	c.Flags().Var(durationFlag(&options.Lock), "lock", "keep the objects in use on S3 servers undeletable for about this long, with Object Lock")
	addPassphraseFlag(c.Flags(), &passphraseFile)

	return c
}

func parseNeed(text string) (int, error) {
	need, err := strconv.Atoi(text)
	if err != nil || need < 1 {
		return 0, errors.New("write a number from 1 to one less than the number of servers")
	}

	return need, nil
}

func (a *app) runInit(ctx context.Context, options archive.InitOptions) error {
	client, err := a.client()
	if err != nil {
		return err
	}

	result, err := archive.Init(ctx, client.Home, options)
	if err != nil {
		return err
	}

	defer a.adviseOwner(result, options.Passphrase)

	return show(a, result, nil, func() {
		promise := fmt.Sprintf("Any %d of them give everything back.", result.Need)
		if result.Width < len(result.Servers) {
			promise = fmt.Sprintf("Each segment goes to %d of them, so any %d can be lost.", result.Width, result.Width-result.Need)
		}

		a.out.line("Created an archive on %d servers (%s). %s", len(result.Servers), result.Code, promise)

		for i, url := range result.Servers {
			a.out.line("  server %d  %s", i+1, url)
		}
	})
}

// adviseOwner says what a new archive's owner must not lose.
func (a *app) adviseOwner(result archive.InitResult, passphrase string) {
	a.warnIfFeeble(passphrase)
	for _, warning := range result.Warnings {
		a.log.Warn(warning)
	}
	if result.SharedDisk {
		a.log.Warnf("the servers share one disk, and are lost with it; for real use, move them to independent ones with `%s`",
			a.suggest("repair --server N --to URL"))
	}

	a.console.note("")
	a.console.note("Keep these safe, away from this machine:")
	a.console.note("  - the recovery key in %s (`%s` prints it)", result.KeyFile, a.suggest("key export"))
	a.console.note("  - the addresses and credentials of at least %s", units.Count(result.Need, "server"))

	if passphrase != "" {
		a.console.note("Your passphrase works in place of the key. Without either, nobody can read the archive.")
	} else {
		a.console.note("Without the key, nobody can read the archive. `fmsrfs key passwd` sets a passphrase that also works.")
	}
}
