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
		Use:        "history [PATH]",
		SuggestFor: []string{"log", "versions"},
		Short:      "List the points that can be restored, or the versions of a file",
		Long: `Lists the commits that gc has not expired, oldest first, in local time. Give a
commit's number or time to --at of ls, cat, get or mount.

With PATH, it lists each content that the file has in them, and when it was deleted.`,
		Example: `  fmsrfs history
  fmsrfs history thesis/main.tex
  fmsrfs get --at 41 thesis/main.tex ~/Desktop/`,
		Args: takes(0, 1),
		RunE: a.action(func(ctx context.Context, args []string) error {
			if len(args) > 0 {
				return a.runVersions(ctx, args[0])
			}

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
		row := []string{number(commit.Number), commit.Time.Local().Format(timeLayout), number(commit.Changes), units.FormatSize(commit.Bytes)}
		if commit.Snapshot != "" {
			row[3] += "  @" + commit.Snapshot
		}
		rows = append(rows, row)
	}

	a.out.table(rows)
}

type versionList struct {
	Versions []archive.Version `json:"versions"`
}

func (a *app) runVersions(ctx context.Context, name string) error {
	if err := a.checkFromInside(name); err != nil {
		return err
	}
	versions, err := perform(ctx, a, daemon.Versions, name)
	if err != nil {
		return err
	}

	return show(a, versionList{versions}, nil, func() {
		rows := [][]string{{"COMMIT", "TIME", "SIZE", "MODIFIED"}}
		for _, v := range versions {
			row := []string{number(v.Commit), v.Time.Local().Format(timeLayout), units.FormatSize(v.Size), v.ModTime.Local().Format(timeLayout)}
			if v.Deleted {
				row[2], row[3] = "deleted", "-"
			} else if v.IsDir {
				row[2] = "directory"
			}
			rows = append(rows, row)
		}
		a.out.table(rows)
	})
}
