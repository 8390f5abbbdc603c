package main

import (
	"fmt"
	"strings"

	"github.com/spf13/pflag"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/pattern"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
)

// copyFlags are those that put, backup and get share.
type copyFlags struct {
	archive.PutOptions
	// patterns are in the order of the command line, since the last that matches decides.
	patterns []string
}

func (f *copyFlags) addCommon(flags *pflag.FlagSet) {
	flags.Var(parsedFlag{"PATTERN", func(text string) error {
		_, err := pattern.New(text)
		// In a flag, no one means a comment.
		if strings.HasPrefix(text, "#") {
			text = `\` + text
		}
		f.patterns = append(f.patterns, text)
		return err
	}}, "exclude", "leave out what matches, as in a .gitignore at the top of SRC; can be repeated")

	flags.Var(parsedFlag{"FILE", func(text string) error {
		path, err := units.ParsePath(text, "")
		if err != nil {
			return err
		}

		lines, err := pattern.ReadFile(path)
		f.patterns = append(f.patterns, lines...)
		return err
	}}, "exclude-from", "read such patterns from a file, one to a line")

	flags.BoolVar(&f.Checksum, "checksum", false, "read even the files that seem unchanged")
	flags.BoolVarP(&f.DryRun, "dry-run", "n", false, "list what would happen, and change nothing")
}

func (f *copyFlags) addForSource(flags *pflag.FlagSet) {
	f.addCommon(flags)
	flags.BoolVar(&f.Delete, "delete", false, "remove from DEST what SRC lacks or excludes")
	flags.BoolVar(&f.ExcludeCaches, "exclude-caches", false, "leave out the content of directories with a CACHEDIR.TAG")
	flags.BoolVarP(&f.OneFileSystem, "one-file-system", "x", false, "leave out what is mounted below SRC")
}

// options compiles the patterns for a copy whose top is at a path.
func (f *copyFlags) options(a *app, top string) (o archive.PutOptions, err error) {
	for _, line := range f.patterns {
		// As with other tools' full paths, which here would match nothing.
		if rest, below := strings.CutPrefix(line, strings.TrimSuffix(top, "/")+"/"); (below && top != "/") || strings.HasPrefix(line, "~/") {
			a.log.Warnf("the pattern %q starts at the top of what is copied; did you mean %q?", line, "/"+strings.TrimPrefix(rest, "~/"))
		}
	}

	if o = f.PutOptions; len(f.patterns) > 0 {
		o.Exclude, err = archive.NewPatterns(f.patterns...)
	}
	return o, err
}

// reportFiles lists the files that were not copied as they were.
func (a *app) reportFiles(result archive.TransferResult) {
	for _, path := range result.Vanished {
		a.log.Warnf("%s vanished before it was read", path)
	}
	for _, path := range result.Changed {
		a.log.Warnf("%s kept changing while it was read, so its copy may be a mixture", path)
	}
	for _, failure := range result.Failed {
		a.console.note("fmsrfs: %s: %s", failure.Path, failure.Error)
	}
}

// printCopied sums a copy up. did is its verb in the past, and traffic what it cost.
func (a *app) printCopied(result archive.TransferResult, dryRun bool, did, traffic string) {
	counts := fmt.Sprintf("%s (%s)", units.Count(result.Files, "file"), units.FormatSize(result.Bytes))
	if result.Unchanged > 0 {
		counts += fmt.Sprintf(", %d of them unchanged", result.Unchanged)
	}
	if result.Deleted > 0 {
		counts += fmt.Sprintf(", and deleted %d", result.Deleted)
	}

	if !dryRun {
		a.out.line("%s %s; %s.", did, counts, traffic)
		return
	}
	for _, step := range result.Planned {
		a.out.line("%-6s  %s", step.Action, step.Path)
	}
	a.out.line("This is a dry run. It would have %s %s.", strings.ToLower(did), counts)
}
