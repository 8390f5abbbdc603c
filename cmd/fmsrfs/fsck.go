package main

import (
	"context"
	"errors"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

func (a *app) fsckCommand() *cobra.Command {
	var options archive.CheckOptions

	c := &cobra.Command{
		Use:        "fsck [PATH...]",
		SuggestFor: []string{"check", "verify", "scrub"},
		Short:      "Spot-check the servers",
		Long: `Reads a fresh random sample from every server, names those that have lost or
altered data, and gives the chance that it would have noticed damage. It changes
nothing, unless --repair is given. With paths in the archive, it checks only the
segments that hold them.

It exits 0 if all is well, 3 if redundancy is reduced, and 4 if data is lost.`,
		Example: `  fmsrfs fsck
  fmsrfs fsck --confidence 0.99 --damage 1%
  fmsrfs fsck --aimed
  fmsrfs fsck --full --repair
  fmsrfs fsck --full photos/2025`,
		RunE: a.action(func(ctx context.Context, paths []string) error {
			if err := validateCheck(options); err != nil {
				return err
			}
			if err := a.checkArchivePaths(paths...); err != nil {
				return err
			}
			options.Paths = paths

			result, err := perform(ctx, a, daemon.Check, options)
			if !hasResult(err) {
				return err
			}

			return show(a, result, err, func() { a.printCheck(result, options) })
		}),
	}

	addCheckFlags(c, &options)
	c.Flags().BoolVar(&options.Repair, "repair", false, "repair the damage that is found")

	return c
}

// addCheckFlags adds what fsck and audit run share.
func addCheckFlags(c *cobra.Command, options *archive.CheckOptions) {
	part := parsedFlag{kind: "I/M", set: func(text string) (err error) {
		options.Part, options.Parts, err = parsePart(text)
		return err
	}}

	flags := c.Flags()
	flags.Var(shareFlag(&options.Sample), "sample", "share of the data to read (default 1%)")
	flags.BoolVar(&options.Full, "full", false, "read and verify every byte")
	flags.BoolVar(&options.Aimed, "aimed", false, "sample every segment enough to notice the least damage that can cost data")
	flags.Var(shareFlag(&options.Confidence), "confidence", "read enough to notice --damage, or aimed damage, with this chance (with --aimed: 99%)")
	flags.Var(shareFlag(&options.Damage), "damage", "share of damaged data to notice (default 1%); alone, it implies --confidence 99%")
	flags.Var(sizeFlag(&options.CheckBlock, config.MinCheckBlock), "check-block", "size of each sampled piece (default 4 KiB to 256 KiB, by the archive's size)")
	flags.Var(part, "part", "check only the Ith of M equal parts, counted from 1")
}

func parsePart(text string) (part, parts int, err error) {
	first, second, _ := strings.Cut(text, "/")

	part, partErr := strconv.Atoi(strings.TrimSpace(first))
	parts, partsErr := strconv.Atoi(strings.TrimSpace(second))

	if partErr != nil || partsErr != nil || part < 1 || part > parts {
		return 0, 0, errors.New("write I/M with I from 1 to M, such as 2/8")
	}

	return part, parts, nil
}

func validateCheck(options archive.CheckOptions) error {
	sample, confidence := options.Sample != 0, options.Confidence != 0

	switch {
	case sample && confidence || options.Full && (sample || confidence):
		return usagef("--sample, --confidence and --full each say how much to read; give only one of them")
	case options.Aimed && (options.Full || sample || options.CheckBlock != 0):
		return usagef("--aimed reads single rows, as many as --confidence calls for; leave out --full, --sample and --check-block")
	case options.Confidence == 1:
		return usagef("no sample gives a confidence of 100%%; use --full")
	default:
		return nil
	}
}

func (a *app) printCheck(result archive.CheckResult, options archive.CheckOptions) {
	var (
		rows     = [][]string{{"SERVER", "STATE", "READ", "MISSING", "DAMAGED", "CATALOG", "URL"}}
		problems []problem
	)

	for _, s := range result.Servers {
		rows = append(rows, []string{
			number(s.Server), s.State, units.FormatSize(s.BytesRead),
			number(s.MissingShards), number(s.DamagedShards), number(s.DamagedCatalog), s.URL,
		})
		problems = append(problems, problem{s.Server, s.State, s.Reason})
	}

	a.out.table(rows)
	a.out.blank()

	a.out.line("Read %s of the %s stored in %s.",
		units.FormatSize(result.BytesRead), units.FormatSize(result.StoredBytes), units.Count(result.Segments, "segment"))
	a.out.line("The chance of noticing damage to %s of a server's data was %s.",
		units.ExactShare(result.Damage), units.FormatShare(result.DetectionProbability))
	a.out.line("For the least damage that can cost data, aimed at one segment, it was %s.", units.FormatShare(result.AimedDetectionProbability))

	if repaired := result.Repaired; repaired != nil && repaired.Segments > 0 {
		a.printRepair(*repaired)
	}

	a.printStrays(result)

	switch {
	case !result.Healthy:
	case options.Parts > 1:
		a.out.line("Part %d of %d is healthy.", options.Part, options.Parts)
		return
	case len(options.Paths) > 0:
		a.out.line("What holds those files is healthy.")
		return
	default:
		a.out.line("The archive is healthy.")
		return
	}

	a.printProblems(problems)
	a.printLostFiles(result.LostFiles)
	a.printLosses(result.Losses)
	a.printAdvice(result.Advice)
}

func (a *app) printStrays(result archive.CheckResult) {
	const shown = 5

	for _, s := range result.Servers {
		var names []string
		for _, stray := range result.Strays {
			if stray.Server == s.Server && len(names) < shown {
				names = append(names, stray.Name)
			}
		}
		if s.StrayObjects > shown {
			names = append(names, "and more, which --json lists")
		}

		if len(names) > 0 {
			a.out.line("Server %d holds %s that fmsrfs did not write, and leaves alone: %s.",
				s.Server, units.Count(s.StrayObjects, "stray object"), strings.Join(names, ", "))
		}
	}
}
