package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/home/keyfile"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

func (a *app) recoverCommand() *cobra.Command {
	var (
		options        archive.RecoverOptions
		passphraseFile string
		yes            bool
	)

	c := &cobra.Command{
		Use:        "recover [URL...]",
		SuggestFor: []string{"restore"},
		Short:      "Build a home from the servers alone",
		Long: `Builds a home from the servers, given in any order; as many as the archive needs
are enough. It takes the recovery key or the passphrase. In a home whose index is
damaged it needs neither, nor any URL, and keeps what waits in the spool.

The new home becomes the archive's one writer, and the old one turns read-only.
On a terminal it asks first, if that one has written in the last month. With
--read-only it follows the writer instead, which suits a restore drill.

After a theft of the key or the credentials, --at makes a read-only home of the archive
as it was before, from locked or versioned buckets and append-only agents.`,
		Example: `  fmsrfs recover --key-file ~/key.txt /mnt/usb s3://bucket
  fmsrfs recover --read-only --home ~/follower /mnt/usb s3://bucket
  fmsrfs recover --at '3 days ago' --home ~/before --key-file ~/key.txt s3://one s3://two`,
		RunE: a.action(func(ctx context.Context, args []string) (err error) {
			if options.URLs, err = serverURLs(args); err != nil {
				return err
			}

			if options.KeyFile == "" {
				if options.Passphrase, err = a.givenPassphrase(passphraseFile); err != nil {
					return err
				}
			} else if warning := keyfile.Exposure(options.KeyFile); warning != "" {
				a.log.Warn(warning)
			}

			if !yes && term.IsTerminal(int(os.Stdin.Fd())) && term.IsTerminal(int(os.Stderr.Fd())) {
				options.Confirm = func(lastCommit time.Time) bool { return a.confirmTakeover(ctx, lastCommit) }
			}

			return a.runRecover(ctx, options)
		}),
	}

	c.Flags().Var(pathFlag(&options.KeyFile, "FILE"), "key-file", "read the recovery key from this file")
	c.Flags().BoolVar(&options.ReadOnly, "read-only", false, "follow the archive without taking it over")
	c.Flags().BoolVarP(&yes, "yes", "y", false, "take over without asking")
	c.Flags().BoolVar(&options.Force, "force", false, "accept servers that offer less than this home has seen")
	c.Flags().Var(flagOf(&options.At, "WHEN", parsePoint), "at", "the archive as the servers held it then: a commit number, a date, a time or an age")
	addPassphraseFlag(c.Flags(), &passphraseFile)

	return c
}

func (a *app) runRecover(ctx context.Context, options archive.RecoverOptions) error {
	result, err := a.recoverHome(ctx, options)

	if errors.Is(err, archive.ErrNeedKey) {
		options.Passphrase, err = a.askPassphrase(ctx, "Passphrase: ")
		if errors.Is(err, errNoTerminal) {
			return fmt.Errorf("recovering needs the key or the passphrase; give --key-file or --passphrase-file, or set %s", passphraseVariable)
		}
		if err == nil {
			result, err = a.recoverHome(ctx, options)
		}
	}
	if !hasResult(err) {
		return err
	}

	for _, warning := range result.Warnings {
		a.log.Warn(warning)
	}

	if result.TookOver {
		a.log.Warnf("this home is now the archive's one writer; the former one, whose last commit was %s, is read-only from now on, "+
			"until `fmsrfs recover` is run there", units.FormatAge(result.LastCommitTime, time.Now()))
	}

	return show(a, result, err, func() { a.printRecovered(result) })
}

// confirmTakeover asks unless the writer has been quiet for a month.
func (a *app) confirmTakeover(ctx context.Context, lastCommit time.Time) bool {
	const recently = 31 * units.Day
	if time.Since(lastCommit) > recently {
		return true
	}

	a.console.note("Another home writes to this archive; its last commit was %s.", units.FormatAge(lastCommit, time.Now()))
	a.console.note("Recovering makes that one read-only. For a restore drill, use --read-only instead.")
	return a.console.ask(ctx, "Take over as the writer?")
}

func (a *app) recoverHome(ctx context.Context, options archive.RecoverOptions) (archive.RecoverResult, error) {
	client, err := a.client()
	if err != nil {
		return archive.RecoverResult{}, err
	}

	ctx, done := a.console.showProgress(ctx)
	defer done()

	return daemon.Recover(ctx, client, options)
}

func (a *app) printRecovered(result archive.RecoverResult) {
	a.out.line("Recovered the archive at commit %d. `%s` shows its files.", result.Commit, a.suggest("mount DIR"))
	if !result.StoredTime.IsZero() {
		a.out.line("By the server's own clock, that commit was stored at %s.", result.StoredTime.Local().Format(time.DateTime))
	}
	a.out.blank()

	var (
		rows     = [][]string{{"SERVER", "STATE", "URL"}}
		problems []problem
	)

	for _, server := range result.Servers {
		rows = append(rows, []string{number(server.Server), server.State, server.URL})
		problems = append(problems, problem{server.Server, server.State, server.Reason})
	}

	a.out.table(rows)
	a.printProblems(problems)
	a.printAdvice(result.Advice)
}
