package main

import (
	"context"

	"github.com/spf13/cobra"
)

func (a *app) completionCommand() *cobra.Command {
	c := &cobra.Command{
		Use:   "completion SHELL",
		Short: "Print the completion script for bash, zsh, fish or powershell",
		Example: `  source <(fmsrfs completion bash)
  fmsrfs completion fish > ~/.config/fish/completions/fmsrfs.fish`,
		Args:      takes(1, 1),
		ValidArgs: []string{"bash", "zsh", "fish", "powershell"},
	}

	c.RunE = a.action(func(_ context.Context, args []string) error {
		if a.json {
			return usagef("a completion script is not JSON; leave out --json")
		}

		switch root := c.Root(); args[0] {
		case "bash":
			return root.GenBashCompletionV2(a.out.w, true)
		case "zsh":
			return root.GenZshCompletion(a.out.w)
		case "fish":
			return root.GenFishCompletion(a.out.w, true)
		case "powershell":
			return root.GenPowerShellCompletionWithDesc(a.out.w)
		default:
			return usagef("unknown shell %q; write bash, zsh, fish or powershell", args[0])
		}
	})

	return c
}
