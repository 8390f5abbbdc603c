package main

import (
	"context"
	"math"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

func (a *app) rmCommand() *cobra.Command {
	var request daemon.RemoveRequest

	c := &cobra.Command{
		Use:        "rm PATH...",
		SuggestFor: []string{"delete", "remove"},
		Short:      "Remove files from the archive, without a mount",
		Long: `Removes files from the present, and then syncs. History and snapshots keep them
until gc expires those. If one of the paths is wrong, none is removed.`,
		Example: `  fmsrfs rm images/big.iso
  fmsrfs rm -r old-laptop`,
		Args: takes(1, math.MaxInt),
		RunE: a.action(func(ctx context.Context, args []string) error {
			if err := a.checkFromInside(args...); err != nil {
				return err
			}
			request.Paths = args

			result, err := perform(ctx, a, daemon.Remove, request)
			if !hasResult(err) {
				return err
			}
			return show(a, removal{result.Deleted}, err, func() { a.out.line("Removed %s.", units.Count(result.Deleted, "file")) })
		}),
	}

	c.Flags().BoolVarP(&request.Recursive, "recursive", "r", false, "remove directories, with all that they hold")

	return c
}

type removal struct {
	Deleted int64 `json:"deleted"`
}
