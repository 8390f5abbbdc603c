package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

func (a *app) gcCommand() *cobra.Command {
	var options archive.GCOptions

	c := &cobra.Command{
		Use:        "gc",
		SuggestFor: []string{"prune", "forget"},
		Short:      "Expire old history and reclaim its space",
		Long: `Expires the points that are older than --keep, deletes the segments that no
remaining point needs and the leftovers of crashed uploads, and repacks segments
that are mostly dead. It is safe to interrupt, and to run while files are written.`,
		Example: `  fmsrfs gc --dry-run
  fmsrfs gc --keep 7d`,
		Args: takes(0, 0),
	}

	c.RunE = a.action(func(ctx context.Context, _ []string) error {
		if !c.Flags().Changed("keep") {
			settings, err := a.settings()
			if err != nil {
				return err
			}
			options.Keep = settings.Keep
		}

		result, err := perform(ctx, a, daemon.GC, options)
		if !hasResult(err) {
			return err
		}

		return show(a, result, err, func() { a.printGC(result, options.DryRun) })
	})

	c.Flags().Var(durationFlag(&options.Keep), "keep", "history to keep; 0 keeps only the present (default 30d, or keep in config.toml)")
	c.Flags().BoolVarP(&options.DryRun, "dry-run", "n", false, "say what would happen, and change nothing")

	return c
}

func (a *app) printGC(result archive.GCResult, dryRun bool) {
	if dryRun {
		a.out.line("This is a dry run: nothing has been changed.")
	}

	a.out.table([][]string{
		{"Expired points", number(result.ExpiredPoints)},
		{"Dead segments", number(result.DeadSegments)},
		{"Repacked segments", number(result.RepackedSegments)},
		{"Leftover objects", number(result.Leftovers)},
		{"Space freed", units.FormatSize(result.BytesFreed)},
	})
}
