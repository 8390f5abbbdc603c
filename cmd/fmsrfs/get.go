package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/paths"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

func (a *app) getCommand() *cobra.Command {
	var (
		f  copyFlags
		at archive.Point
	)

	c := &cobra.Command{
		Use:   "get SRC DEST",
		Short: "Copy a file or a tree out of the archive, without a mount",
		Long: `Makes the local path DEST a copy of SRC, a file or tree in the archive, as that was
at one moment. A file goes into a DEST that is a directory or ends in a slash. No
file appears under its name before it is complete, and those that are right
already are not fetched, so a second run goes on where the first stopped.

It exits 0 if everything was delivered, even if some servers had to be avoided or
DEST cannot keep some metadata, and 4 if some data cannot be recovered.`,
		Example: `  fmsrfs get photos ~/photos
  fmsrfs get --at @photos photos/2026/may.jpg ~/Desktop/
  fmsrfs get --at 2h projects/thesis ~/thesis-before-the-accident`,
		Args: takes(2, 2),
		RunE: a.action(func(ctx context.Context, args []string) error {
			request, err := a.getRequest(args[0], args[1], &f)
			if request.At = at; err != nil {
				return err
			}

			result, err := perform(ctx, a, daemon.Get, request)
			if a.reportFiles(result); !hasResult(err) && result.Failed == nil {
				return err
			}
			if len(result.AvoidedServers) > 0 {
				a.log.Warnf("had to avoid %s; run `%s`", serverList(result.AvoidedServers), a.suggest("fsck"))
			}

			return show(a, result, err, func() {
				a.printCopied(result, f.DryRun, "Fetched", "downloaded "+units.FormatSize(result.BytesRead))
			})
		}),
	}

	addAtFlag(c.Flags(), &at)
	f.addCommon(c.Flags())

	return c
}

func (a *app) getRequest(src, dest string, f *copyFlags) (request daemon.TransferRequest, err error) {
	if err := a.checkArchivePaths(src); err != nil {
		return request, err
	}
	if request.Local, err = localPath(dest); err != nil {
		return request, err
	}

	if dir := a.idleMountPoint(); dir != "" && paths.Within(paths.Resolve(request.Local), dir) {
		return request, usagef("%s is in the archive's mount point, but nothing is mounted there; run `%s` first, or choose another destination",
			dest, a.suggest("mount "+shellQuote(dir)))
	}

	if request.Archived = src; paths.NamesDirectory(dest) {
		request.Local += "/"
	}
	request.Options.PutOptions, err = f.options(a, "/")
	return request, err
}
