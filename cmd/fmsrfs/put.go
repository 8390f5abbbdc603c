package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/localfs"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

func (a *app) putCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "put SRC DEST",
		Short: "Copy a file or a tree into the archive, without a mount",
		Long: `Makes DEST, a path in the archive, a copy of the local file or tree SRC, with its
metadata, and then syncs. Names that only DEST has are kept. Run again after an
interruption, it sends only the rest. Files that cannot be read are listed, and
the exit code is then 1.`,
		Example: `  fmsrfs put ~/photos photos
  fmsrfs put big.iso images/big.iso`,
		Args: takes(2, 2),
		RunE: a.action(func(ctx context.Context, args []string) error {
			if err := a.checkPut(args[0], args[1]); err != nil {
				return err
			}

			source, err := sourcePath(args[0])
			if err != nil {
				return err
			}

			result, err := a.transfer(ctx, daemon.Put, source, args[1], archive.Point{})
			if !hasResult(err) && result.Failed == nil {
				return err
			}

			return show(a, result, err, func() {
				a.out.line("Stored %s (%s); uploaded %s.",
					units.Count(result.Files, "file"), units.FormatSize(result.Bytes), units.FormatSize(result.BytesWritten))
			})
		}),
	}
}

func (a *app) checkPut(src, dest string) error {
	if err := a.checkArchivePaths(dest); err != nil {
		return err
	}
	if namesDirectory(dest) && isLocalFile(src) {
		return slashedFile(src, dest)
	}

	return nil
}

// sourcePath follows links in this process, since /dev/stdin and /dev/fd lead to
// other files in the daemon.
func sourcePath(arg string) (string, error) {
	path, err := localPath(arg)
	if err == nil {
		path, _, err = localfs.Source(path)
	}

	return path, err
}

type transferOperation = daemon.Operation[daemon.TransferRequest, archive.TransferResult]

// transfer runs a put or a get, and lists the files that failed.
func (a *app) transfer(ctx context.Context, operation transferOperation, local, archived string, at archive.Point) (archive.TransferResult, error) {
	local, err := localPath(local)
	if err != nil {
		return archive.TransferResult{}, err
	}

	request := daemon.TransferRequest{Local: local, Archived: archived, At: at}
	result, err := perform(ctx, a, operation, request)

	for _, failure := range result.Failed {
		a.console.note("fmsrfs: %s: %s", failure.Path, failure.Error)
	}

	return result, err
}
