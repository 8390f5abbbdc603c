package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

func (a *app) diffCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "diff WHEN [WHEN]",
		Short: "List what changed between two points, or since one",
		Long: `Lists the paths that were added, removed or modified, or of which only the metadata
changed. WHEN is as for --at: a commit number, @ and a snapshot's name, a date, a time
or an age. It downloads nothing, and exits 0 whether or not there are changes.`,
		Example: `  fmsrfs diff @photos
  fmsrfs diff 2026-03-31 yesterday`,
		Args: takes(1, 2),
		RunE: a.action(func(ctx context.Context, args []string) (err error) {
			var points [2]archive.Point
			for i, arg := range args {
				if points[i], err = parsePoint(arg); err != nil {
					return usagef("%w", err)
				}
			}

			list := a.newList("changes")
			return performListing(ctx, a, daemon.Diff, daemon.DiffRequest{From: points[0], To: points[1]}, list, func(c archive.Change) {
				addItem(list, c, fmt.Sprintf("%-8s", c.Kind), slashed(c.Path, c.IsDir))
			})
		}),
	}
}
