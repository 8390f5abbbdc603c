package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

func (a *app) recoverCommand() *cobra.Command {
	var (
		options        archive.RecoverOptions
		passphraseFile string
	)

	c := &cobra.Command{
		Use:        "recover [URL...]",
		SuggestFor: []string{"restore"},
		Short:      "Build a home from the servers alone",
		Long: `Builds a home from the servers, given in any order; as many as the archive needs
are enough. It takes the recovery key or the passphrase. In a home whose index is
damaged it needs neither, nor any URL, and keeps what waits in the spool.

The new home becomes the archive's one writer, and the old one turns read-only.
With --read-only it follows the writer instead.`,
		Example: `  fmsrfs recover --key-file ~/key.txt /mnt/usb s3://bucket
  fmsrfs recover --read-only --home ~/follower /mnt/usb s3://bucket`,
		RunE: a.action(func(ctx context.Context, args []string) (err error) {
			if options.URLs, err = serverURLs(args); err != nil {
				return err
			}

			if options.KeyFile == "" {
				if options.Passphrase, err = a.givenPassphrase(passphraseFile); err != nil {
					return err
				}
			}

			return a.runRecover(ctx, options)
		}),
	}

	c.Flags().Var(pathFlag(&options.KeyFile, "FILE"), "key-file", "read the recovery key from this file")
	c.Flags().BoolVar(&options.ReadOnly, "read-only", false, "follow the archive without taking it over")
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

	return show(a, result, err, func() { a.printRecovered(result, options.ReadOnly) })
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

func (a *app) printRecovered(result archive.RecoverResult, readOnly bool) {
	a.out.line("Recovered the archive at commit %d. `%s` shows its files.", result.Commit, a.suggest("mount DIR"))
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
	a.printProblems(problems, !readOnly)
}
