package main

import (
	"context"
	"fmt"
	"math"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/service/cost"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

func (a *app) costCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "cost",
		Short: "Estimate the cost of storage, checks and a repair",
		Long: `Estimates, from the archive's size and the prices in config.toml, what a month of
storage and idle checks costs, and what rebuilding each server would cost beside a
conventional Reed-Solomon repair. Give each server's table a line such as:

  prices = { storage = 0.02, download = 0.09, upload = 0, get = 0.0004, put = 0.005 }

These are for a GB stored a month, a GB moved, and 1,000 requests. For a server
that costs nothing, write prices = {}.`,
		Example: "  fmsrfs cost",
		Args:    takes(0, 0),
		RunE:    a.action(func(ctx context.Context, _ []string) error { return a.runCost(ctx) }),
	}
}

func (a *app) runCost(ctx context.Context) error {
	settings, err := a.settings()
	if err != nil {
		return err
	}

	status, err := perform(ctx, a, daemon.Status, archive.StatusOptions{})
	if err != nil {
		return err
	}
	if last := status.Servers[len(status.Servers)-1].Server; len(settings.Servers) < last {
		return fmt.Errorf("config.toml lists %d servers, but the archive has %d; give it one [[server]] table for each", len(settings.Servers), last)
	}

	sizes := cost.Archive{Regenerating: status.Code == "fmsr", Width: status.Width, Need: status.Need, Segments: status.Segments, DataBytes: status.DataBytes}
	sizes.Follower = status.ReadOnly
	for _, server := range status.Servers {
		sizes.Servers = append(sizes.Servers, cost.ServerOf(server.Server, settingOf(settings, server.Server), server.StoredBytes))
	}

	estimate := cost.Of(sizes, settings.Check)

	return show(a, estimate, nil, func() { a.printCost(estimate) })
}

func (a *app) printCost(e cost.Estimate) {
	rows := [][]string{{"SERVER", "STORED", "STORAGE/MONTH", "CHECKS/MONTH", "ITS REPAIR", "WITH REED-SOLOMON"}}

	for _, s := range e.Servers {
		rows = append(rows, []string{
			number(s.Server), units.FormatSize(s.StoredBytes), money(s.Storage), money(s.Checks), money(s.Repair), money(s.ReedSolomonRepair),
		})
	}

	a.out.table(rows)
	a.out.blank()

	switch {
	case e.Complete:
		a.out.line("A month costs %s: %s for storage and %s for checks.", money(&e.Total), money(&e.Storage), money(&e.Checks))
	case len(e.Unpriced) < len(e.Servers):
		a.out.line("A month costs at least %s: %s for storage and %s for checks.", money(&e.Total), money(&e.Storage), money(&e.Checks))
	}

	a.out.line("While mounted and idle, checks read %s a month. With watching the servers and any locks, that takes %s.",
		units.FormatSize(e.CheckBytes), units.Count(e.CheckRequests, "request"))
	a.out.line("Repairing one server downloads %s; a conventional Reed-Solomon repair downloads %s.",
		units.FormatSize(e.RepairBytes), units.FormatSize(e.ReedSolomonRepairBytes))

	if !e.Complete {
		a.out.line("config.toml has no prices for %s; `fmsrfs cost --help` shows how to add them.", serverList(e.Unpriced))
	}
}

// money keeps three significant digits of a small amount, so none looks free.
func money(amount *float64) string {
	const cents = 2

	if amount == nil {
		return "unknown"
	}

	decimals := cents
	if *amount > 0 {
		decimals = max(cents, cents-int(math.Floor(math.Log10(*amount))))
	}

	return strconv.FormatFloat(*amount, 'f', decimals, 64)
}

// settingOf returns the zero setting for a number that config.toml has no table for.
func settingOf(settings config.Config, number int) config.Server {
	if number > len(settings.Servers) {
		return config.Server{}
	}
	return settings.Servers[number-1]
}
