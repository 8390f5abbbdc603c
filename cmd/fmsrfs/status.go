package main

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
	"github.com/fmsrfs/fmsrfs/internal/service/statuspage"
)

func (a *app) statusCommand() *cobra.Command {
	var offline bool

	c := &cobra.Command{
		Use:   "status",
		Short: "Show the last backup, pending data, the servers' states and space",
		Long: `Shows what waits to be uploaded, each server's state, the last check and the space
in use. It asks each server for the newest commit, and compares one that has been
away with the catalog. It samples no data, as fsck does. It exits 0 whatever the states are.`,
		Example: `  fmsrfs status
  fmsrfs status --json | jq .pending_bytes`,
		Args: takes(0, 0),
		RunE: a.action(func(ctx context.Context, _ []string) error {
			status, err := perform(ctx, a, daemon.Status, archive.StatusOptions{Probe: !offline, Backups: true})
			if err != nil {
				return err
			}

			return show(a, status, nil, func() { a.printStatus(status) })
		}),
	}

	c.Flags().BoolVar(&offline, "offline", false, "show the last known states, without asking the servers")

	return c
}

func (a *app) printStatus(s daemon.StatusResult) {
	a.out.line("%s. %s", s.Headline, s.Margin)
	a.out.blank()

	a.out.table(statusFacts(s))
	a.out.blank()

	var (
		rows     = [][]string{{"SERVER", "STATE", "SHARE", "BAD SHARDS", "URL"}}
		problems []problem
	)

	for _, server := range s.Servers {
		bad := number(server.DamagedShards)
		if server.State == "blank" {
			bad = "all"
		}

		url := server.URL
		if notes := statuspage.ServerNotes(server); notes != "" {
			url += " (" + notes + ")"
		}

		rows = append(rows, []string{number(server.Server), server.State, units.FormatSize(server.StoredBytes), bad, url})
		problems = append(problems, problem{server.Server, server.State, server.Reason})
	}

	a.out.table(rows)
	a.printProblems(problems)
	a.printLostFiles(s.LostFiles)
	a.printLosses(s.Losses)
	a.printAdvice(s.Advice)
}

func statusFacts(s daemon.StatusResult) [][]string {
	now := time.Now()

	mounted := "no"
	if s.Mounted {
		mounted = fmt.Sprintf("%s (pid %d)", strings.Join(s.MountPoints, ", "), s.PID)
	} else if s.Attended {
		mounted = fmt.Sprintf("no; the daemon is running (pid %d)", s.PID)
	} else if s.PID != 0 {
		mounted = fmt.Sprintf("no; the daemon (pid %d) is finishing its uploads", s.PID)
	}

	pending := "nothing"
	if s.PendingBytes > 0 {
		pending = units.FormatSize(s.PendingBytes) + " in the spool"
	}

	facts := [][]string{
		{"Last backup", lastBackup(s.Status, now)},
		{"Archive", fmt.Sprintf("%s (%s)", s.ID, statuspage.Shape(s.Status))},
		{"Mounted", mounted},
		{"Commit", number(s.Commit)},
		{"Pending", pending},
	}

	if len(s.Layouts) > 1 {
		facts = append(facts, []string{"Layouts", statuspage.Layouts(s.Layouts)})
	}
	if s.OldKeySegments > 0 {
		facts = append(facts, []string{"Former key", "still protects " + units.Count(s.OldKeySegments, "segment")})
	}
	if s.UploadError != "" {
		facts = append(facts, []string{"Uploads fail", s.UploadError})
	}
	if s.ReadOnly {
		facts = append(facts, []string{"Read-only", s.ReadOnlyReason})
	}

	facts = append(facts,
		[]string{"Data", fmt.Sprintf("%s in %s, stored as %s",
			units.FormatSize(s.DataBytes), units.Count(s.Segments, "segment"), units.FormatSize(s.StoredBytes))},
		[]string{"Live", units.FormatSize(s.LiveBytes)},
		[]string{"History", units.FormatSize(s.HistoryBytes)},
		[]string{"Cache", units.FormatSize(s.CacheBytes)},
		[]string{"Last check", units.FormatAge(s.LastCheck, now)},
		[]string{"Aimed damage", statuspage.Unseen(s.Checker)},
	)

	if s.Checker.Enabled {
		facts = append(facts, []string{"Sweep", fmt.Sprintf("%s done; last finished: %s",
			units.FormatShare(s.Checker.Coverage), units.FormatAge(s.Checker.LastSweep, now))})
	}
	if s.Checker.Unchecked > 0 {
		facts = append(facts, []string{"Not checked", units.Count(s.Checker.Unchecked, "segment") + ", of which a server did not give its shard"})
	}
	if !s.LockedUntil.IsZero() {
		facts = append(facts, []string{"Locked until", lockedUntil(s.Status)})
	}
	if s.Tokens > 0 {
		facts = append(facts, []string{"Tokens", number(s.Tokens) + " left"})
	}

	return facts
}

func lastBackup(s archive.Status, now time.Time) string {
	const shown = 3

	if len(s.Series) == 0 {
		return "no snapshot yet; the last commit was " + units.FormatAge(s.LastCommitTime, now)
	}

	var ages []string
	for _, series := range s.Series[:min(len(s.Series), shown)] {
		ages = append(ages, fmt.Sprintf("%s (%s%s)", units.FormatAge(series.Newest.Time, now), series.Newest.Name, incompleteness(series.Newest, ": ")))
	}
	return strings.Join(ages, ", ")
}

func lockedUntil(s archive.Status) string {
	var locked []int
	for _, server := range s.Servers {
		if !server.LockedUntil.IsZero() {
			locked = append(locked, server.Server)
		}
	}

	text := s.LockedUntil.Local().Format(time.DateTime) + ", when the earliest lock expires, on " + serverList(locked)
	if needed := len(s.Servers) - (s.Width - s.Need); len(locked) < needed {
		text += fmt.Sprintf(" only; %d are needed to outlast a thief, append-only agents included", needed)
	}
	return text
}
