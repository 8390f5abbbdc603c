package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/localfs"
	"github.com/fmsrfs/fmsrfs/internal/base/paths"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/service/control"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

func (a *app) putCommand() *cobra.Command {
	var (
		f     copyFlags
		stdin bool
	)

	c := &cobra.Command{
		Use:   "put SRC DEST",
		Short: "Copy a file or a tree into the archive, without a mount",
		Long: `Makes DEST, a path in the archive, a copy of the local file or tree SRC, with its
metadata, and then syncs. A file goes into a DEST that is a directory or ends in a
slash. Names that only DEST has are kept, unless --delete is given.

Files that have not changed are not opened, so a second run sends only the rest.
Files that cannot be read are listed, and the exit code is then 1.`,
		Example: `  fmsrfs put ~/photos photos
  fmsrfs put big.iso images/
  pg_dump shop | fmsrfs put --stdin dumps/shop.sql`,
		Args: func(c *cobra.Command, args []string) error {
			if !stdin {
				return takes(2, 2)(c, args)
			} else if len(args) != 1 || f.PutOptions != (archive.PutOptions{}) || f.patterns != nil {
				return errors.New("--stdin takes only DEST, and none of the flags that choose files")
			}
			return nil
		},
		RunE: a.action(func(ctx context.Context, args []string) error {
			if stdin {
				return a.runPutStdin(ctx, args[0])
			}

			request, err := a.putRequest(args[0], args[1], &f)
			if err != nil {
				return err
			}
			result, err := perform(ctx, a, daemon.Put, request)
			return a.showPut(result, err, f.DryRun)
		}),
	}

	f.addForSource(c.Flags())
	c.Flags().BoolVar(&stdin, "stdin", false, "store standard input as DEST, and take no SRC")

	return c
}

func (a *app) putRequest(src, dest string, f *copyFlags) (request daemon.TransferRequest, err error) {
	if err := a.checkArchivePaths(dest); err != nil {
		return request, err
	}
	if request.Local, err = localPath(src); err != nil {
		return request, err
	}

	// /dev/stdin and /dev/fd lead to other files in the daemon.
	resolved, _, err := localfs.Source(request.Local)
	if err != nil {
		return request, err
	}
	if paths.Holder([]string{"/dev", "/proc"}, request.Local) != "" {
		request.Local = resolved
	}

	request.Archived = dest
	request.Options.PutOptions, err = f.options(a, request.Local)
	return request, err
}

func (a *app) showPut(result archive.TransferResult, err error, dryRun bool) error {
	if a.reportFiles(result); !hasResult(err) && result.Failed == nil {
		return err
	}
	return show(a, result, err, func() { a.printStored(result, dryRun) })
}

func (a *app) printStored(result archive.TransferResult, dryRun bool) {
	a.printCopied(result, dryRun, "Stored", "uploaded "+units.FormatSize(result.BytesWritten))
}

const signalDelay = 200 * time.Millisecond

func (a *app) runPutStdin(ctx context.Context, dest string) error {
	if err := a.checkArchivePaths(dest); err != nil {
		return err
	}

	// Through a pipe, so that a signal ends the wait for it.
	piped, to := io.Pipe()
	go func() {
		_, err := io.Copy(to, os.Stdin)
		// A signal to the whole pipeline ends the input too, and is heard a moment later.
		time.Sleep(signalDelay)
		to.CloseWithError(cmp.Or(err, ctx.Err()))
	}()
	defer context.AfterFunc(ctx, func() { to.CloseWithError(ctx.Err()) })()

	// What writes into the pipe may be a command that needs the home first.
	in := bufio.NewReader(piped)
	if _, err := in.Peek(1); err != nil && !errors.Is(err, io.EOF) {
		return fmt.Errorf("read standard input: %w", err)
	}

	result, err := perform(control.WithStreams(ctx, control.Streams{In: in}), a, daemon.PutStream, dest)
	return a.showPut(result, err, false)
}
