package main

import (
	"context"
	"fmt"
	"io/fs"
	"time"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

// listedEntry spells out the mode, whose bits only Go programs know.
type listedEntry struct {
	Name    string `json:"name"`
	Type    string `json:"type"`
	Mode    string `json:"mode"`
	Size    int64  `json:"size"`
	ModTime string `json:"mtime"`
	UID     uint32 `json:"uid"`
	GID     uint32 `json:"gid"`
	Links   uint32 `json:"links"`
	Target  string `json:"target,omitempty"`
}

func (a *app) lsCommand() *cobra.Command {
	var (
		request                = daemon.ListRequest{Path: "/"}
		long, human, recursive bool
	)

	c := &cobra.Command{
		Use:   "ls [PATH]",
		Short: "List a directory of the archive, without a mount",
		Long: `Lists a directory of the archive, or its top. Control characters and bytes that
are not UTF-8 are shown as escapes; scripts should use --json, which loses nothing.`,
		Example: `  fmsrfs ls
  fmsrfs ls -lhR --at 2026-03-31 photos`,
		Args: takes(0, 1),
		RunE: a.action(func(ctx context.Context, args []string) error {
			if err := a.checkArchivePaths(args...); err != nil {
				return err
			}
			if len(args) > 0 {
				request.Path = args[0]
			}

			list := a.newList("entries")
			add := func(e archive.Entry) { addItem(list, listed(e), entryRow(e, long, human)...) }
			if recursive {
				return performListing(ctx, a, daemon.Walk, request, list, add)
			}

			entries, err := perform(ctx, a, daemon.List, request)
			for _, e := range entries {
				add(e)
			}
			list.end(err)
			return err
		}),
	}

	addAtFlag(c.Flags(), &request.At)
	c.Flags().BoolVarP(&long, "long", "l", false, "show type, permissions, owner, size and time")
	c.Flags().BoolVarP(&human, "human-readable", "h", false, "with -l, show sizes with units")
	c.Flags().BoolVarP(&recursive, "recursive", "R", false, "list all that is below, by its path from there")
	c.Flags().Bool("help", false, "help for ls")

	return c
}

func listed(e archive.Entry) listedEntry {
	return listedEntry{
		Name: e.Name, Type: typeName(e.Mode), Mode: octalMode(e.Mode), Size: e.Size,
		ModTime: e.ModTime.Format(time.RFC3339Nano), UID: e.UID, GID: e.GID, Links: e.Links, Target: e.Target,
	}
}

func entryRow(e archive.Entry, long, human bool) []string {
	if !long {
		return []string{e.Name}
	}

	name, size := e.Name, number(e.Size)
	if e.Target != "" {
		name += " -> " + e.Target
	}
	if human {
		size = units.FormatSize(e.Size)
	}
	return []string{typeName(e.Mode), octalMode(e.Mode), fmt.Sprintf("%d:%d", e.UID, e.GID), size, e.ModTime.Local().Format(timeLayout), name}
}

func typeName(mode fs.FileMode) string {
	switch mode.Type() {
	case fs.ModeDir:
		return "dir"
	case fs.ModeSymlink:
		return "symlink"
	case fs.ModeNamedPipe:
		return "fifo"
	case fs.ModeSocket:
		return "socket"
	case fs.ModeDevice:
		return "block"
	case fs.ModeDevice | fs.ModeCharDevice:
		return "char"
	default:
		return "file"
	}
}

// octalMode gives the permissions as chmod takes them.
func octalMode(mode fs.FileMode) string {
	special := 0

	for i, bit := range []fs.FileMode{fs.ModeSticky, fs.ModeSetgid, fs.ModeSetuid} {
		if mode&bit != 0 {
			special |= 1 << i
		}
	}

	return fmt.Sprintf("%o%03o", special, uint32(mode.Perm()))
}
