package main

import (
	"context"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/service/cost"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
	"github.com/fmsrfs/fmsrfs/internal/service/statuspage"
)

// pricedPlan has nil for an amount that a server without prices has a part in.
type pricedPlan struct {
	archive.ReshapePlan
	DryRun         bool     `json:"dry_run"`
	Price          *float64 `json:"price"`
	MonthlyStorage *float64 `json:"monthly_storage"`
}

func (a *app) reshapeCommand() *cobra.Command {
	var (
		options archive.ReshapeOptions
		dryRun  bool
	)

	c := &cobra.Command{
		Use:        "reshape",
		SuggestFor: []string{"rebalance", "balance"},
		Short:      "Change the width, the need or the code of what is stored",
		Long: `Recodes all kept data, history and snapshots included, and frees the old shards as
it goes. It asks before it lowers the number of servers that can be lost. Files
can be written meanwhile.

Without flags it finishes any change that was interrupted, and then moves shards
until the servers are about equally full.`,
		Example: `  fmsrfs reshape --width 6 --need 4 --dry-run
  fmsrfs reshape --width 6 --need 4
  fmsrfs reshape`,
		Args: takes(0, 0),
		RunE: a.action(func(ctx context.Context, _ []string) error {
			if dryRun {
				return a.planReshape(ctx, options)
			}
			return a.runReshape(ctx, options)
		}),
	}

	c.Flags().Var(flagOf(&options.Width, "W", parseWidth), "width", "servers that each segment goes to")
	c.Flags().Var(flagOf(&options.Need, "K", parseNeed), "need", "how many of those give it back")
	c.Flags().StringVar(&options.Code, "code", "", "fmsr or rs")
	c.Flags().BoolVarP(&dryRun, "dry-run", "n", false, "show the traffic, the space afterwards and the price, and change nothing")
	c.Flags().BoolVarP(&options.Lower, "yes", "y", false, "lower the number of servers that can be lost without asking")
	return c
}

func parseWidth(text string) (int, error) {
	width, err := strconv.Atoi(text)
	if err != nil || width < 2 || width > coding.MaxServers {
		return 0, fmt.Errorf("write a number from 2 to %d", coding.MaxServers)
	}
	return width, nil
}

func (a *app) runReshape(ctx context.Context, options archive.ReshapeOptions) error {
	if options != (archive.ReshapeOptions{}) && !options.Lower {
		plan, err := perform(ctx, a, daemon.PlanReshape, options)
		if err != nil {
			return err
		}

		if plan.CanLose < plan.CanLoseBefore {
			a.console.note("The archive outlasts the loss of %s. With any %d of %d it would outlast %d.",
				units.Count(plan.CanLoseBefore, "server"), plan.Need, plan.Width, plan.CanLose)
			options.Lower = a.console.ask(ctx, "Reshape all the same?")
		}
	}

	result, err := perform(ctx, a, daemon.Reshape, options)
	if !hasResult(err) {
		return err
	}
	return show(a, result, err, func() { a.printReshape(result) })
}

func (a *app) planReshape(ctx context.Context, options archive.ReshapeOptions) error {
	plan, err := perform(ctx, a, daemon.PlanReshape, options)
	if err != nil {
		return err
	}

	settings, err := a.settings()
	if err != nil {
		return err
	}

	var shares []cost.Share
	for _, s := range plan.Servers {
		shares = append(shares, cost.Share{
			Prices: settingOf(settings, s.Server).Prices, BytesRead: s.BytesRead, BytesWritten: s.BytesWritten, Reads: s.Reads, Writes: s.Writes, StoredBytes: s.StoredBytes,
		})
	}

	priced := pricedPlan{ReshapePlan: plan, DryRun: true}
	priced.Price, priced.MonthlyStorage = cost.OfChange(shares)

	return show(a, priced, nil, func() {
		a.out.line("This is a dry run: nothing has been changed.")
		a.out.table([][]string{
			{"Layout", statuspage.Layout(archive.Layout{Width: plan.Width, Need: plan.Need, Code: plan.Code})},
			{"Can lose", fmt.Sprintf("%s; now %d", units.Count(plan.CanLose, "server"), plan.CanLoseBefore)},
			{"Segments", fmt.Sprintf("%d to recode, %d to move", plan.RecodedSegments, plan.MovedSegments)},
			{"Download", units.FormatSize(plan.BytesRead)},
			{"Upload", units.FormatSize(plan.BytesWritten)},
			{"Stored afterwards", units.FormatSize(plan.StoredBytes)},
			{"Price", money(priced.Price)},
			{"Storage a month", money(priced.MonthlyStorage)},
		})

		if len(plan.Overfull) > 0 {
			a.out.line("That does not fit on %s.", units.Numbered("server", plan.Overfull))
		}
		if priced.Price == nil || priced.MonthlyStorage == nil {
			a.out.line("config.toml lacks some servers' prices; `fmsrfs cost --help` shows how to add them.")
		}
	})
}

func (a *app) printReshape(result archive.ReshapeResult) {
	a.out.line("Recoded %s and moved %d: read %s, wrote %s.", units.Count(result.RecodedSegments, "segment"), result.MovedSegments,
		units.FormatSize(result.BytesRead), units.FormatSize(result.BytesWritten))
	a.out.line("The layout is %s, stored as %s. %s can be lost.", statuspage.Layout(archive.Layout{Width: result.Width, Need: result.Need, Code: result.Code}),
		units.FormatSize(result.StoredBytes), units.Count(result.CanLose, "more server"))

	listed := false
	for _, left := range result.Left {
		if listed = listed || left.Listed; left.Listed {
			a.out.line("Server %d is removed. %s in %s are left at %s.", left.Server, units.FormatSize(left.Bytes), units.Count(left.Objects, "object"), left.URL)
		} else {
			a.out.line("Server %d is removed. It did not answer, so whatever it held is left at %s; erase that before you connect it again.", left.Server, left.URL)
		}
	}
	if listed {
		a.out.line("The archive needs none of that, and data/ there can go. The rest leads a recover from the old address to the new ones.")
	}
}
