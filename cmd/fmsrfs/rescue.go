package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

func (a *app) rescueCommand() *cobra.Command {
	var keyFile string

	c := &cobra.Command{
		Use:   "rescue DIR",
		Short: "Copy the files that were never uploaded out of a broken home",
		Long: `Writes the files that wait in the home's spool into the local directory DIR. It
needs no server, and nothing of the home but the spool and the key. It replaces
no file, and changes nothing in the spool.`,
		Example: "  fmsrfs rescue ~/pending",
		Args:    takes(1, 1),
		RunE: a.action(func(ctx context.Context, args []string) error {
			client, err := a.client()
			if err != nil {
				return err
			}
			dest, err := localPath(args[0])
			if err != nil {
				return err
			}

			result, err := daemon.Rescue(ctx, client, dest, keyFile)
			if !hasResult(err) {
				return err
			}

			return show(a, result, err, func() {
				a.out.line("Copied %s to %s.", units.Count(len(result.Files), "file"), dest)
				a.printLostFiles(result.Incomplete)
			})
		}),
	}

	c.Flags().Var(pathFlag(&keyFile, "FILE"), "key-file", "read the recovery key from this file, and not from the home")

	return c
}
