package main

import (
	"context"
	"errors"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

func (a *app) backupCommand() *cobra.Command {
	var (
		f     copyFlags
		name  string
		force bool
	)

	c := &cobra.Command{
		Use:   "backup SRC [DEST]",
		Short: "Mirror a tree into the archive, and make a snapshot",
		Long: `Does what put --delete does, and then makes a snapshot. DEST defaults to SRC's last
name, and the snapshot's name to DEST's.

If some files cannot be read, the snapshot is still made, and is marked as
incomplete; the exit code is then 1. A source without any file is refused if DEST
has some, since that is how the mount point of an unplugged disk looks.`,
		Example: `  fmsrfs backup ~/photos
  fmsrfs backup -x --exclude-caches --exclude '*.tmp' /home laptop/home`,
		Args: takes(1, 2),
		RunE: a.action(func(ctx context.Context, args []string) error {
			dest, err := backupDestination(args)
			if err != nil {
				return err
			}
			request, err := a.putRequest(args[0], dest, &f)
			if err != nil {
				return err
			}
			request.Options.Name, request.Options.Force = name, force

			result, err := perform(ctx, a, daemon.Backup, request)
			if a.reportFiles(result.TransferResult); !hasResult(err) && result.Failed == nil {
				return err
			}

			return show(a, result, err, func() {
				if a.printStored(result.TransferResult, f.DryRun); result.Snapshot != nil {
					a.printSnapshot("Made", *result.Snapshot)
				}
			})
		}),
	}

	f.addForSource(c.Flags())
	_ = c.Flags().MarkHidden("delete")
	c.Flags().Var(flagOf(&name, "NAME", func(text string) (string, error) {
		if text == "" {
			return "", errors.New("it is empty")
		}
		return text, nil
	}), "name", "the snapshot's name")
	c.Flags().BoolVar(&force, "force", false, "accept a source without any file")

	return c
}

func backupDestination(args []string) (string, error) {
	if len(args) > 1 {
		return args[1], nil
	}

	src, err := localPath(args[0])
	if src == "/" {
		return "", usagef("/ has no name of its own; give DEST too, as in `fmsrfs backup -x / laptop`")
	}
	return filepath.Base(src), err
}
