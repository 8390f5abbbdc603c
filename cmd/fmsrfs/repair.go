package main

import (
	"context"
	"errors"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

// repairFlags remembers the order of --server and --to, which pairs them.
type repairFlags struct {
	servers []int
	urls    []string
	force   bool
	follows []int // for each URL, the index of the server given last before it
}

func (a *app) repairCommand() *cobra.Command {
	var f repairFlags

	c := &cobra.Command{
		Use:   "repair",
		Short: "Rebuild a server, in place or on a replacement",
		Long: `Rebuilds what a server lacks or has damaged from the other servers. With --to it
moves the server to a new place, and updates config.toml once that is whole. Both
flags may repeat; a --to belongs to the --server before it.

An interrupted repair goes on where it stopped when it is run again.`,
		Example: `  fmsrfs repair --server 2
  fmsrfs repair --server 2 --to /mnt/new --server 4 --to 's3://bucket?env=NEW_'`,
		Args: takes(0, 0),
		RunE: a.action(func(ctx context.Context, _ []string) error {
			targets, err := f.targets()
			if err != nil {
				return err
			}

			result, err := perform(ctx, a, daemon.Repair, archive.RepairOptions{Servers: targets, Force: f.force})
			if !hasResult(err) {
				return err
			}

			return show(a, result, err, func() {
				a.printRepair(result)
				a.printLostFiles(result.LostFiles)
			})
		}),
	}

	c.Flags().Var(parsedFlag{kind: "N", set: f.addServers}, "server", "number of the server to rebuild")
	c.Flags().Var(parsedFlag{kind: "URL", set: f.addURL}, "to", "where to rebuild it (default: in place)")
	c.Flags().BoolVar(&f.force, "force", false, "fill a mount point that has no disk, or give up an old place that may hold the only copy of something")

	return c
}

func (f *repairFlags) addServers(text string) error {
	for field := range strings.SplitSeq(text, ",") {
		server, err := strconv.Atoi(strings.TrimSpace(field))

		switch {
		case err != nil || server < 1:
			return errors.New("write a server's number, counted from 1, as `fmsrfs status` shows it")
		case slices.Contains(f.servers, server):
			return errors.New("name each server once")
		}

		f.servers = append(f.servers, server)
	}

	return nil
}

// addURL checks nothing, since a flag's error would quote a URL that may hold a
// password.
func (f *repairFlags) addURL(text string) error {
	f.urls = append(f.urls, text)
	f.follows = append(f.follows, len(f.servers)-1)

	return nil
}

func (f *repairFlags) targets() ([]archive.RepairTarget, error) {
	if f.servers == nil {
		return nil, usagef("--server is missing; `fmsrfs fsck` names the servers that need repair")
	}

	urls, err := serverURLs(f.urls)
	if err != nil {
		return nil, err
	}

	targets := make([]archive.RepairTarget, len(f.servers))
	for i, server := range f.servers {
		// The daemon's environment may lack the replacement's credentials.
		targets[i] = archive.RepairTarget{Server: server, Environment: os.Environ()}
	}

	for i, url := range urls {
		owner := f.follows[i]
		if len(urls) == len(targets) {
			owner = i
		}

		if owner < 0 || targets[owner].To != "" {
			return nil, usagef("a --to has no --server of its own; write them in pairs: --server N --to URL")
		}
		targets[owner].To = url
	}

	return targets, nil
}

func (a *app) printRepair(result archive.RepairResult) {
	a.out.line("Repaired %s: read %s, wrote %s.",
		units.Count(result.Segments, "segment"), units.FormatSize(result.BytesRead), units.FormatSize(result.BytesWritten))
}
