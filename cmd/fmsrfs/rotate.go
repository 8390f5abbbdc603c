package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

type rotatedKey struct {
	archive.ReshapeResult
	KeyFile string `json:"key_file"`
}

func (a *app) keyRotateCommand() *cobra.Command {
	var options archive.RotateOptions

	c := &cobra.Command{
		Use:   "rotate",
		Short: "Replace the recovery key",
		Long: `Draws a new key, writes it to a file before anything else changes, and puts the
archive under it. The old key then opens nothing that is written, and signs nothing
that is accepted. With --reencrypt all kept data is sealed anew as well.

The passphrase and all audit credentials end with the old key, and other homes must
recover with the new one. It needs every server. If it is interrupted, keep both
keys and run the same command again.`,
		Example: "  fmsrfs key rotate --new-key-file /media/stick/new-key.txt --reencrypt",
		Args:    takes(0, 0),
		RunE: a.action(func(ctx context.Context, _ []string) error {
			if options.NewKeyFile == "" {
				return usagef("--new-key-file is missing; name a new file, best on another disk")
			}

			result, err := perform(ctx, a, daemon.RotateKey, options)
			if !hasResult(err) {
				return err
			}

			return show(a, rotatedKey{result, options.NewKeyFile}, err, func() {
				a.out.line("The key is replaced. Keep %s safe, away from this machine.", options.NewKeyFile)
				if options.Reencrypt {
					a.out.line("Sealed %s anew: read %s, wrote %s.",
						units.Count(result.RecodedSegments, "segment"), units.FormatSize(result.BytesRead), units.FormatSize(result.BytesWritten))
				} else {
					a.out.line("The old key still opens the data that was stored before, for whoever has a copy of the catalog.")
				}
				a.out.line("No passphrase opens the archive now; `%s` sets one. Auditors need a new `audit export`.", a.suggest("key passwd"))
			})
		}),
	}

	c.Flags().Var(pathFlag(&options.NewKeyFile, "FILE"), "new-key-file", "write the new key to this file, which must not exist")
	c.Flags().BoolVar(&options.Reencrypt, "reencrypt", false, "also seal all kept data anew, and delete the old shards")
	return c
}
