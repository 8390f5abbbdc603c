package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

func (a *app) acknowledgeCommand() *cobra.Command {
	var options archive.AcknowledgeOptions

	c := &cobra.Command{
		Use:   "acknowledge",
		Short: "Accept a reported loss",
		Long: `Changes that were lost before their upload are reported by sync, fsck and status
until this command is run. Files in the archive of which a part is lost are
reported until they are copied in again, or removed; --remove does that.`,
		Example: `  fmsrfs acknowledge
  fmsrfs acknowledge --remove`,
		Args: takes(0, 0),
		RunE: a.action(func(ctx context.Context, _ []string) error {
			result, err := perform(ctx, a, daemon.Acknowledge, options)
			if err != nil {
				return err
			}

			return show(a, result, nil, func() {
				a.out.line("Acknowledged %s, and removed %s.", units.Count(len(result.Losses), "report"), units.Count(len(result.Removed), "file"))
				for _, path := range result.Removed {
					a.out.line("  %s", path)
				}
			})
		}),
	}

	c.Flags().BoolVar(&options.Remove, "remove", false, "also remove the files of which a part is lost")

	return c
}
