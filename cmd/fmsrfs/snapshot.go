package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

type snapshotList struct {
	Snapshots []archive.Snapshot `json:"snapshots"`
}

func (a *app) snapshotCommand() *cobra.Command {
	return group(&cobra.Command{
		Use:        "snapshot",
		SuggestFor: []string{"snapshots"},
		Short:      "Create, list or delete snapshots",
		Long: `A snapshot is a named commit of the whole archive, which gc keeps however old it is.
Those of one name are a series, which the --keep-... rules of gc thin out.
--at @NAME stands for the newest of a series.`,
		Example: `  fmsrfs snapshot create before-cleanup
  fmsrfs snapshot list`,
	}, a.snapshotCreateCommand(), a.snapshotListCommand(), a.snapshotDeleteCommand())
}

func (a *app) snapshotCreateCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "create NAME",
		Short:   "Make a snapshot of the whole archive",
		Long:    "Uploads what is pending, makes a snapshot of it, and syncs. The exit code is the sync's.",
		Example: "  fmsrfs snapshot create before-cleanup",
		Args:    takes(1, 1),
		RunE: a.action(func(ctx context.Context, args []string) error {
			made, err := perform(ctx, a, daemon.CreateSnapshot, args[0])
			return a.showSnapshot("Made", made, err)
		}),
	}
}

func (a *app) snapshotDeleteCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "delete WHEN",
		Short: "Delete one snapshot",
		Long: `Deletes the snapshot of that commit, the newest of a series with @NAME, or the one of
a time if that leaves no doubt. The next gc frees what only it needed.`,
		Example: `  fmsrfs snapshot delete 41
  fmsrfs snapshot delete @before-cleanup`,
		Args: takes(1, 1),
		RunE: a.action(func(ctx context.Context, args []string) error {
			at, err := parsePoint(args[0])
			if err != nil {
				return usagef("%w", err)
			}

			deleted, err := perform(ctx, a, daemon.DeleteSnapshot, at)
			return a.showSnapshot("Deleted", deleted, err)
		}),
	}
}

func (a *app) showSnapshot(did string, s archive.Snapshot, err error) error {
	if !hasResult(err) || s.Commit == 0 {
		return err
	}

	result := struct {
		Snapshot archive.Snapshot `json:"snapshot"`
		// Snapshots is that one again, in the form that all three subcommands share.
		Snapshots []archive.Snapshot `json:"snapshots"`
	}{s, []archive.Snapshot{s}}
	return show(a, result, err, func() { a.printSnapshot(did, s) })
}

func (a *app) printSnapshot(did string, s archive.Snapshot) {
	a.out.line("%s the snapshot %q, commit %d%s.", did, s.Name, s.Commit, incompleteness(s, ": "))
}

func incompleteness(s archive.Snapshot, before string) string {
	if !s.Incomplete {
		return ""
	}
	return before + "incomplete, " + units.Count(s.Failed, "file") + " failed"
}

func (a *app) snapshotListCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "list",
		Aliases: []string{"ls"},
		Short:   "List the snapshots",
		Long:    "Lists the snapshots, oldest first, in local time.",
		Example: "  fmsrfs snapshot list",
		Args:    takes(0, 0),
		RunE: a.action(func(ctx context.Context, _ []string) error {
			snapshots, err := perform(ctx, a, daemon.Snapshots, daemon.None{})
			if err != nil {
				return err
			}

			return show(a, snapshotList{snapshots}, nil, func() {
				rows := [][]string{{"COMMIT", "TIME", "NAME"}}
				for _, s := range snapshots {
					rows = append(rows, []string{number(s.Commit), s.Time.Local().Format(timeLayout), s.Name + incompleteness(s, ": ")})
				}
				a.out.table(rows)
			})
		}),
	}
}
