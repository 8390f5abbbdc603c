package main

import (
	"context"
	"io"
	"math"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/service/control"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

func (a *app) catCommand() *cobra.Command {
	var at archive.Point

	c := &cobra.Command{
		Use:   "cat PATH...",
		Short: "Write files of the archive to standard output",
		Long: `Writes the files' content to standard output. With --json it prints one object,
whose content is in base 64.`,
		Example: `  fmsrfs cat notes/todo.txt
  fmsrfs cat --at "last week" dumps/shop.sql | psql shop`,
		Args: takes(1, math.MaxInt),
		RunE: a.action(func(ctx context.Context, args []string) error {
			if err := a.checkFromInside(args...); err != nil {
				return err
			}
			if !a.json {
				return a.cat(ctx, args, at, os.Stdout, a.releaseStdout)
			}

			content := a.out.beginContent()
			err := a.cat(ctx, args, at, content, func() {})
			a.out.endContent(content, err)
			return err
		}),
	}

	addAtFlag(c.Flags(), &at)

	return c
}

func (a *app) cat(ctx context.Context, names []string, at archive.Point, to io.Writer, written func()) error {
	client, err := a.client()

	for i := 0; i < len(names) && err == nil; i++ {
		if i == len(names)-1 {
			client.Finished = func(error) { written() }
		}
		_, err = daemon.Cat.Run(control.WithStreams(ctx, control.Streams{Out: to}), client, daemon.ListRequest{Path: names[i], At: at})
	}
	return err
}

// releaseStdout ends the output early. This process may go on to serve the command that reads it.
func (a *app) releaseStdout() {
	if null, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0); err == nil && a.out.flush() == nil {
		_ = unix.Dup2(int(null.Fd()), unix.Stdout) // or the reader sees the end a little later
	}
}
