package main

import (
	"context"
	"os"
	"regexp"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
)

var indentedLine = regexp.MustCompile(`(?m)^  `)

// manCommand is for packagers.
func (a *app) manCommand() *cobra.Command {
	c := &cobra.Command{
		Use:     "man DIR",
		Short:   "Write the manual pages into a directory",
		Example: "  fmsrfs man /usr/local/share/man/man1",
		Hidden:  true,
		Args:    takes(1, 1),
	}

	c.RunE = a.action(func(_ context.Context, args []string) error {
		if err := os.MkdirAll(args[0], 0o755); err != nil {
			return err
		}

		toMarkdown(c.Root())
		header := &doc.GenManHeader{Section: "1", Source: "fmsrfs " + programVersion(), Manual: "fmsrfs manual"}

		return doc.GenManTree(c.Root(), header, args[0])
	})

	return c
}

// toMarkdown keeps the indented lines of the help texts apart: the pages are made
// by way of Markdown, where that takes four spaces.
func toMarkdown(c *cobra.Command) {
	c.Long = indentedLine.ReplaceAllString(c.Long, "    ")

	for _, sub := range c.Commands() {
		toMarkdown(sub)
	}
}
