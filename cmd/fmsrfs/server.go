package main

import (
	"context"
	"math"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

func (a *app) serverCommand() *cobra.Command {
	return group(&cobra.Command{
		Use:   "server",
		Short: "Add servers to the archive, or remove some",
		Example: `  fmsrfs server add /mnt/e /mnt/f
  fmsrfs server remove 1`,
	}, a.serverAddCommand(), a.serverRemoveCommand())
}

func (a *app) serverAddCommand() *cobra.Command {
	// The daemon's environment may lack the newcomers' credentials.
	options := archive.AddOptions{Environment: os.Environ()}

	c := &cobra.Command{
		Use:   "add URL...",
		Short: "Add empty places as servers",
		Long: `Tries each place as init does, gives it the catalog and the next number, and adds
it to config.toml. No data moves, and the width and the need stay: new segments go
where there is room. reshape balances the old ones, or makes them wider.`,
		Example: "  fmsrfs server add --capacity 2TB --group office /mnt/e",
		Args:    takes(1, math.MaxInt),
		RunE: a.action(func(ctx context.Context, args []string) (err error) {
			if options.URLs, err = serverURLs(args); err != nil {
				return err
			}

			result, err := perform(ctx, a, daemon.AddServers, options)
			if !hasResult(err) {
				return err
			}

			return show(a, result, err, func() {
				for _, server := range result.Servers {
					if slices.Contains(result.Added, server.Server) {
						a.out.line("Added server %d at %s.", server.Server, server.URL)
					}
				}
				a.out.line("No data has moved. `%s` balances the servers. Keep the new addresses with your key.", a.suggest("reshape"))
			})
		}),
	}

	c.Flags().Var(sizeFlag(&options.Capacity, units.MiB), "capacity", "how much each may hold")
	c.Flags().StringVar(&options.Group, "group", "", "a name for the servers that fail together")
	c.Flags().Var(durationFlag(&options.Lock), "lock", "keep the objects in use undeletable for about this long, on S3")
	return c
}

func (a *app) serverRemoveCommand() *cobra.Command {
	var options archive.RemoveServersOptions

	c := &cobra.Command{
		Use:   "remove N...",
		Short: "Move servers' shards to the others, and forget those servers",
		Long: `Copies what each server holds to the others, verified, and rebuilds there whatever
cannot be read from it. At least as many servers as the width must stay. Nothing
is deleted at the old place. If it is interrupted, run it again.`,
		Example: "  fmsrfs server remove 1 2",
		Args:    takes(1, math.MaxInt),
		RunE: a.action(func(ctx context.Context, args []string) error {
			var numbers repairFlags
			for _, arg := range args {
				if err := numbers.addServers(arg); err != nil {
					return usagef("%w", err)
				}
			}
			options.Servers = numbers.servers

			result, err := perform(ctx, a, daemon.RemoveServers, options)
			if !hasResult(err) {
				return err
			}
			return show(a, result, err, func() { a.printReshape(result) })
		}),
	}

	c.Flags().BoolVar(&options.Force, "force", false, "accept a lower margin, or give up what only an absent server may hold")
	c.Flags().BoolVar(&options.Cancel, "cancel", false, "keep servers whose removal is unfinished")
	return c
}
