package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

func (a *app) getCommand() *cobra.Command {
	var at archive.Point

	c := &cobra.Command{
		Use:   "get SRC DEST",
		Short: "Copy a file or a tree out of the archive, without a mount",
		Long: `Makes the local path DEST a copy of SRC, a file or tree in the archive, with its
metadata. No file appears under its name before it is complete.

It exits 0 if everything was delivered, even if some servers had to be avoided,
and 4 if some data cannot be recovered.`,
		Example: `  fmsrfs get photos ~/photos
  fmsrfs get --at 2h projects/thesis ~/thesis-before-the-accident`,
		Args: takes(2, 2),
		RunE: a.action(func(ctx context.Context, args []string) error {
			if err := a.checkGet(ctx, args[0], args[1], at); err != nil {
				return err
			}

			result, err := a.transfer(ctx, daemon.Get, args[1], args[0], at)
			if !hasResult(err) && result.Failed == nil {
				return err
			}

			if len(result.AvoidedServers) > 0 {
				a.log.Warnf("had to avoid %s; run `%s`", serverList(result.AvoidedServers), a.suggest("fsck"))
			}

			return show(a, result, err, func() {
				a.out.line("Fetched %s (%s); downloaded %s.",
					units.Count(result.Files, "file"), units.FormatSize(result.Bytes), units.FormatSize(result.BytesRead))
			})
		}),
	}

	addAtFlag(c.Flags(), &at)

	return c
}

func (a *app) checkGet(ctx context.Context, src, dest string, at archive.Point) error {
	if err := a.checkArchivePaths(src); err != nil || !namesDirectory(dest) {
		return err
	}

	isFile, err := a.isArchivedFile(ctx, src, at)
	if isFile {
		return slashedFile(src, dest)
	}

	return err
}
