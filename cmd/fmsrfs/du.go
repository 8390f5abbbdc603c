package main

import (
	"cmp"
	"context"
	"slices"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

func (a *app) duCommand() *cobra.Command {
	c := &cobra.Command{
		Use:   "du [PATH]",
		Short: "Show what takes the space, now and in history",
		Long: `Shows the space of PATH and of each name in it, the largest first: what the present
files take, and what only earlier versions do. Sizes are after compression and before
coding. Content that several names share counts once.`,
		Example: `  fmsrfs du
  fmsrfs du photos`,
		Args: takes(0, 1),
		RunE: a.action(func(ctx context.Context, args []string) error {
			if err := a.checkFromInside(args...); err != nil {
				return err
			}

			usage, err := perform(ctx, a, daemon.Usage, append(args, "/")[0])
			if err != nil {
				return err
			}
			slices.SortStableFunc(usage.Entries, func(a, b archive.Usage) int {
				return cmp.Compare(b.LiveBytes+b.HistoryBytes, a.LiveBytes+a.HistoryBytes)
			})

			return show(a, usage, nil, func() {
				rows := [][]string{{"LIVE", "HISTORY", "PATH"}}
				for _, u := range append(usage.Entries, usage) {
					rows = append(rows, []string{units.FormatSize(u.LiveBytes), units.FormatSize(u.HistoryBytes), cmp.Or(u.Path, "/")})
				}
				a.out.table(rows)
			})
		}),
	}

	return c
}
