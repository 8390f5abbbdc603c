package main

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/sirupsen/logrus"
	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

// app is what all commands share: the global flags, and where output goes.
type app struct {
	homeFlag string
	json     bool
	verbose  bool

	hurry   context.Context // ends with a second signal
	log     *logrus.Logger
	console *console
	out     *printer

	envPassphrase string
	started       bool // whether the command line was accepted
}

func newApp(hurry context.Context) *app {
	a := &app{hurry: hurry, log: logrus.New(), console: newConsole(os.Stderr), out: newPrinter(os.Stdout)}
	a.log.SetOutput(a.console)
	a.log.SetFormatter(lineFormatter{})
	a.log.SetLevel(logrus.WarnLevel)

	// Neither a daemon nor the programs that it runs should inherit it.
	a.envPassphrase = os.Getenv(passphraseVariable)
	_ = os.Unsetenv(passphraseVariable)

	return a
}

func (a *app) execute(ctx context.Context, args []string) error {
	program, args := filepath.Base(args[0]), args[1:]

	if strings.HasPrefix(program, "mount.") {
		var err error
		if args, err = helperArguments(args); err != nil || args == nil {
			return err
		}
	}

	root := a.rootCommand()
	root.SetArgs(args)

	command, err := root.ExecuteContextC(ctx)

	switch {
	case err != nil && !a.started:
		a.json = slices.Contains(args, "--json") // parsing may have stopped before it
		return usagef("%w; see `%s --help`", err, command.CommandPath())
	case errors.Is(err, context.Canceled) && ctx.Err() != nil:
		return errInterrupted
	default:
		return err
	}
}

func (a *app) rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "fmsrfs",
		Short: "A directory that outlives any of the clouds that hold it",
		Long: `fmsrfs encrypts what you copy into its mount, and spreads it over n independent
servers so that any k of them give everything back. Spot checks name a server
that loses or alters data, and a repair rebuilds it from the others.

Exit codes: 0 done, 1 failed, 2 wrong usage, 3 redundancy is reduced, 4 some
data cannot be recovered.`,
		Example: `  fmsrfs mount ~/archive
  cp -r ~/photos ~/archive/
  fmsrfs sync && fmsrfs fsck`,
		Version:           programVersion(),
		Args:              knownCommand,
		RunE:              func(c *cobra.Command, _ []string) error { return c.Help() },
		SilenceErrors:     true,
		SilenceUsage:      true,
		DisableAutoGenTag: true,
	}

	flags := root.PersistentFlags()
	flags.Var(pathFlag(&a.homeFlag, "DIR"), "home", "local state (default $FMSRFS_HOME, else ~/.local/share/fmsrfs)")
	flags.BoolVar(&a.json, "json", false, "print one JSON object")
	flags.BoolVarP(&a.verbose, "verbose", "v", false, "log more")

	root.AddCommand(
		a.initCommand(), a.mountCommand(), a.syncCommand(), a.umountCommand(), a.statusCommand(),
		a.fsckCommand(), a.repairCommand(), a.recoverCommand(), a.acknowledgeCommand(), a.rescueCommand(),
		a.backupCommand(), a.putCommand(), a.getCommand(), a.lsCommand(), a.catCommand(), a.rmCommand(),
		a.snapshotCommand(), a.historyCommand(), a.findCommand(), a.diffCommand(), a.duCommand(), a.gcCommand(), a.daemonCommand(),
		a.serverCommand(), a.reshapeCommand(), a.keyCommand(), a.costCommand(), a.serveCommand(), a.auditCommand(),
		a.versionCommand(), a.completionCommand(), a.manCommand(),
	)

	return root
}

// action wraps a command's work. An error from before it starts is wrong usage.
func (a *app) action(work func(ctx context.Context, args []string) error) func(*cobra.Command, []string) error {
	return func(c *cobra.Command, args []string) error {
		a.started = true

		if a.verbose {
			a.log.SetLevel(logrus.DebugLevel)
		}

		return work(c.Context(), args)
	}
}

// perform runs an operation on the home's archive, with a progress bar.
func perform[Request, Result any](ctx context.Context, a *app, operation daemon.Operation[Request, Result], request Request) (Result, error) {
	client, err := a.client()
	if err != nil {
		var none Result
		return none, err
	}

	ctx, done := a.console.showProgress(ctx)
	defer done()

	return operation.Run(ctx, client, request)
}
