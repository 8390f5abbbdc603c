package main

import (
	"context"
	"errors"
	"io/fs"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/home/keyfile"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

type exportedKey struct {
	Key string `json:"key"`
}

func (a *app) keyCommand() *cobra.Command {
	return group(&cobra.Command{
		Use:   "key",
		Short: "Print or replace the recovery key, or set a passphrase",
		Example: `  fmsrfs key export
  fmsrfs key passwd`,
	}, a.keyExportCommand(), a.keyPasswdCommand(), a.keyRotateCommand())
}

func (a *app) keyExportCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "export",
		Short: "Print the recovery key",
		Long: `Prints the recovery key. Whoever has it and can reach enough servers can read and
change the archive. Typed back, its case and spacing do not matter, and a checksum
catches typos.`,
		Example: "  fmsrfs key export > /media/stick/fmsrfs-key.txt",
		Args:    takes(0, 0),
		RunE: a.action(func(context.Context, []string) error {
			client, err := a.client()
			if err != nil {
				return err
			}

			key, err := keyfile.Read(filepath.Join(client.Home, "key"))
			if errors.Is(err, fs.ErrNotExist) && !archive.Exists(client.Home) {
				return noArchive(client.Home)
			} else if err != nil {
				return err
			}

			text := keyfile.Format(key)

			return show(a, exportedKey{text}, nil, func() { a.out.line("%s", text) })
		}),
	}
}

func (a *app) keyPasswdCommand() *cobra.Command {
	var file string

	c := &cobra.Command{
		Use:   "passwd",
		Short: "Set or change the passphrase",
		Long: `Stores the key on the servers, wrapped by a new passphrase, so that recover works
without the key file. The old passphrase is not needed. Every server can try to
guess the passphrase, so choose a long one.`,
		Example: `  fmsrfs key passwd
  fmsrfs key passwd --passphrase-file new.txt`,
		Args: takes(0, 0),
		RunE: a.action(func(ctx context.Context, _ []string) error {
			passphrase, err := a.newPassphrase(ctx, file)
			if err != nil {
				return err
			}

			result, err := perform(ctx, a, daemon.SetPassphrase, passphrase)
			if !hasResult(err) {
				return err
			}

			a.warnIfFeeble(passphrase)
			return show(a, result, err, func() { a.out.line("The passphrase is set. The recovery key has not changed.") })
		}),
	}

	addPassphraseFlag(c.Flags(), &file)

	return c
}

func (a *app) newPassphrase(ctx context.Context, file string) (string, error) {
	passphrase, err := a.givenPassphrase(file)
	if err != nil || passphrase != "" {
		return passphrase, err
	}

	if passphrase, err = a.askPassphrase(ctx, "New passphrase: "); err != nil {
		return "", err
	}

	again, err := a.askPassphrase(ctx, "The same again: ")
	if err == nil && again != passphrase {
		err = errors.New("the two passphrases differ, so nothing has changed; run the command again")
	}

	return passphrase, err
}
