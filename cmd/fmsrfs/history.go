package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

type commitList struct {
	Commits []archive.Commit `json:"commits"`
}

func (a *app) historyCommand() *cobra.Command {
	return &cobra.Command{
		Use:        "history",
		SuggestFor: []string{"log", "snapshots"},
		Short:      "List the points that can be restored",
		Long: `Lists the commits that gc has not expired, oldest first, in local time. Give a
commit's number or time to --at of ls, get or mount.`,
		Example: `  fmsrfs history
  fmsrfs get --at 41 photos ~/photos`,
		Args: takes(0, 0),
		RunE: a.action(func(ctx context.Context, _ []string) error {
			commits, err := perform(ctx, a, daemon.History, daemon.None{})
			if err != nil {
				return err
			}

			return show(a, commitList{commits}, nil, func() { a.printHistory(commits) })
		}),
	}
}

func (a *app) printHistory(commits []archive.Commit) {
	rows := [][]string{{"COMMIT", "TIME", "CHANGES", "NEW DATA"}}

	for _, commit := range commits {
		rows = append(rows, []string{
			number(commit.Number), commit.Time.Local().Format(timeLayout), number(commit.Changes), units.FormatSize(commit.Bytes),
		})
	}

	a.out.table(rows)
}
