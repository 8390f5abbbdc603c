package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/home/keyfile"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
)

// takes checks the number of arguments, and names them as the usage line does.
func takes(least, most int) cobra.PositionalArgs {
	return func(c *cobra.Command, args []string) error {
		names := strings.Fields(c.Use)[1:]

		switch {
		case len(args) < least:
			return fmt.Errorf("%s is missing", strings.TrimSuffix(names[len(args)], "..."))
		case len(args) > most && most == 0:
			return errors.New("this command takes no arguments")
		case len(args) > most:
			return errors.New("too many arguments (quote a path that holds spaces)")
		default:
			return nil
		}
	}
}

// knownCommand refuses a misspelt subcommand in one line.
func knownCommand(c *cobra.Command, args []string) error {
	const maxTypos = 2

	if len(args) == 0 {
		return nil
	}

	c.SuggestionsMinimumDistance = maxTypos
	if similar := c.SuggestionsFor(args[0]); len(similar) > 0 {
		return fmt.Errorf("unknown command %q (did you mean %s?)", args[0], strings.Join(similar, " or "))
	}

	return fmt.Errorf("unknown command %q", args[0])
}

// group makes a command that only holds others.
func group(c *cobra.Command, members ...*cobra.Command) *cobra.Command {
	c.Args = knownCommand
	c.RunE = func(*cobra.Command, []string) error { return errors.New("a subcommand is missing") }
	c.AddCommand(members...)

	return c
}

// localPath makes a path absolute, since the daemon has another working directory.
func localPath(arg string) (string, error) {
	path, err := units.ParsePath(arg, "")
	if err != nil {
		return "", usagef("%w", err)
	}

	return path, nil
}

// serverURLs checks addresses, and makes directories absolute.
func serverURLs(args []string) ([]string, error) {
	var urls []string

	for _, arg := range args {
		if keyfile.IsKey(arg) {
			return nil, usagef("an argument is the recovery key itself; write it into a file, and give that to `fmsrfs recover --key-file`")
		}

		url, err := dial.Normalize(arg)
		if err != nil {
			return nil, usagef("%w", err)
		}
		urls = append(urls, url)
	}

	return urls, nil
}
