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
remaining point or snapshot needs and the leftovers of crashed uploads, and repacks segments
that are mostly dead. It is safe to interrupt, and to run while files are written.

Snapshots outlast --keep. The other --keep-... rules thin each series: a snapshot stays
if any rule wants it, and the newest always does. Without any rule, here or in
config.toml, they all stay.`,
		Example: `  fmsrfs gc --dry-run
  fmsrfs gc --keep 7d --keep-daily 14 --keep-monthly 24 --keep-yearly 10`,
		Args: takes(0, 0),
	}

	c.RunE = a.action(func(ctx context.Context, _ []string) error {
		settings, err := a.settings()
		if err != nil {
			return err
		}

		if !c.Flags().Changed("keep") {
			options.Keep = settings.Keep
		}
		configured := archive.Retention(settings.Retention)
		for i, rule := range retentionRules(&options.Snapshots) {
			if !c.Flags().Changed(rule.flag) {
				*rule.count = *retentionRules(&configured)[i].count
			}
		}

		result, err := perform(ctx, a, daemon.GC, options)
		if !hasResult(err) {
			return err
		}

		return show(a, result, err, func() { a.printGC(result, options.DryRun) })
	})

	c.Flags().Var(flagOf(&options.Keep, "DURATION", units.ParsePeriod), "keep", "history to keep, or forever; 0 keeps only the present (default 30d, or keep in config.toml)")
	for _, rule := range retentionRules(&options.Snapshots) {
		c.Flags().Var(countFlag(rule.count), rule.flag, rule.help)
	}
	c.Flags().BoolVarP(&options.DryRun, "dry-run", "n", false, "say what would happen, and change nothing")

	return c
}

type retentionRule struct {
	flag, help string
	count      *int
}

func retentionRules(r *archive.Retention) []retentionRule {
	return []retentionRule{
		{"keep-last", "keep the last N snapshots of each name", &r.Last},
		{"keep-daily", "keep one for each of the last N days that have one", &r.Daily},
		{"keep-weekly", "likewise for weeks", &r.Weekly},
		{"keep-monthly", "likewise for months", &r.Monthly},
		{"keep-yearly", "likewise for years", &r.Yearly},
	}
}

func (a *app) printGC(result archive.GCResult, dryRun bool) {
	if dryRun {
		a.out.line("This is a dry run: nothing has been changed.")
	}

	a.out.table([][]string{
		{"Expired points", number(result.ExpiredPoints)},
		{"Expired snapshots", number(result.ExpiredSnapshots)},
		{"Dead segments", number(result.DeadSegments)},
		{"Repacked segments", number(result.RepackedSegments)},
		{"Leftover objects", number(result.Leftovers)},
		{"Space freed", units.FormatSize(result.BytesFreed)},
	})
	if result.BytesHeld > 0 {
		a.out.line("%s stays in buckets, as old versions.", units.FormatSize(result.BytesHeld))
	}
}
