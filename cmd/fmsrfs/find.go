package main

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

func (a *app) findCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "find PATTERN",
		Short: "Look for a name, in the present and in all history",
		Long: `Lists each path that matches, with the newest commit that has it. The pattern is
gitignore's: without a slash it matches a name anywhere, and with one it starts at the
top of the archive. Quote it, so that the shell leaves it alone.`,
		Example: `  fmsrfs find '*invoice*'
  fmsrfs find 'photos/**/*.raw'`,
		Args: takes(1, 1),
		RunE: a.action(func(ctx context.Context, args []string) error {
			if strings.TrimSpace(args[0]) == "" {
				return usagef("the pattern is empty; write '*' for every name")
			} else if err := a.checkArchivePaths(args[0]); err != nil {
				return err
			}

			list := a.newList("matches", "COMMIT", "TIME", "STATE", "PATH")
			return performListing(ctx, a, daemon.Find, args[0], list, func(m archive.Match) {
				row := []string{number(m.Commit), m.Time.Local().Format(timeLayout), "present", slashed(m.Path, m.IsDir)}
				if m.Deleted {
					row[2] = "deleted"
				} else if m.Commit == 0 {
					row[0], row[1], row[2] = "-", "-", "pending"
				}
				addItem(list, m, row...)
			})
		}),
	}
}

func slashed(path string, isDir bool) string {
	if isDir {
		return path + "/"
	}
	return path
}
