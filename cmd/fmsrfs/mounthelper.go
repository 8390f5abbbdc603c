package main

import (
	"io"
	"slices"
	"strings"

	"github.com/spf13/pflag"
)

const helperUsage = "usage: mount.fmsrfs HOME DIR [-o OPTION,...]"

var (
	// helperFlags are the options that are flags of the mount command too.
	helperFlags = []string{
		"read-only", "allow-other", "noexec", "at", "cache-size", "spool-size", "idle-after", "check-every", "listen", "verbose",
	}

	// ignoredOptions are for mount(8) itself, or are what a FUSE mount does anyway.
	ignoredOptions = []string{
		"defaults", "rw", "auto", "noauto", "nofail", "-netdev", "user", "users", "nouser", "owner", "group", "comment",
		"dev", "nodev", "suid", "nosuid", "exec", "async", "default-permissions",
		"atime", "noatime", "relatime", "norelatime", "diratime", "nodiratime", "lazytime", "nolazytime",
	}
)

// helperArguments turns what mount(8) passes to mount.fmsrfs into the arguments of
// the mount command. It returns none if nothing is to be done.
func helperArguments(args []string) ([]string, error) {
	flags := pflag.NewFlagSet("mount.fmsrfs", pflag.ContinueOnError)
	flags.SetOutput(io.Discard)

	options := flags.StringSliceP("options", "o", nil, "")
	sloppy := flags.BoolP("sloppy", "s", false, "")
	fake := flags.BoolP("fake", "f", false, "")
	flags.BoolP("no-mtab", "n", false, "")
	flags.BoolP("verbose", "v", false, "")
	flags.StringP("type", "t", "", "")

	if err := flags.Parse(args); err != nil || flags.NArg() != 2 {
		return nil, usagef(helperUsage)
	}

	// At boot, a home whose disk is absent must not be replaced by an empty archive.
	command := []string{"mount", "--no-init", "--home=" + flags.Arg(0)}

	for _, option := range *options {
		flag, known := helperFlag(option)

		switch {
		case !known && !*sloppy:
			return nil, usagef("unknown mount option %q; the options are ro, %s", option,
				strings.ReplaceAll(strings.Join(helperFlags[1:], ", "), "-", "_"))
		case flag != "":
			command = append(command, flag)
		}
	}

	if *fake {
		return nil, nil
	}

	return append(command, "--", flags.Arg(1)), nil
}

// helperFlag returns the flag for a mount option, or none if it needs none.
func helperFlag(option string) (flag string, known bool) {
	name, value, hasValue := strings.Cut(option, "=")

	name = strings.ReplaceAll(name, "_", "-")
	if name == "ro" {
		name = "read-only"
	}

	switch {
	case !slices.Contains(helperFlags, name):
		return "", name == "" || slices.Contains(ignoredOptions, name) || strings.HasPrefix(strings.ToLower(name), "x-")
	case hasValue:
		return "--" + name + "=" + value, true
	default:
		return "--" + name, true
	}
}
