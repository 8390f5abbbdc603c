package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/pflag"
	"golang.org/x/term"

	"github.com/fmsrfs/fmsrfs/internal/home/keyfile"
)

const passphraseVariable = "FMSRFS_PASSPHRASE"

var errNoTerminal = errors.New("there is no terminal to ask for the passphrase; give --passphrase-file, or set " + passphraseVariable)

func addPassphraseFlag(flags *pflag.FlagSet, file *string) {
	flags.Var(pathFlag(file, "FILE"), "passphrase-file", "read the passphrase from this file (default $"+passphraseVariable+")")
}

// givenPassphrase returns the passphrase of the file, else of the environment,
// else none.
func (a *app) givenPassphrase(file string) (string, error) {
	if file != "" {
		return keyfile.ReadPassphrase(file)
	}

	return keyfile.NormalizePassphrase(a.envPassphrase), nil
}

// askPassphrase reads a line from the terminal without showing it.
func (a *app) askPassphrase(ctx context.Context, prompt string) (string, error) {
	stdin := int(os.Stdin.Fd())

	state, err := term.GetState(stdin)
	if err != nil {
		return "", errNoTerminal
	}

	type answer struct {
		text []byte
		err  error
	}
	answers := make(chan answer, 1)

	fmt.Fprint(a.console, prompt)
	defer fmt.Fprintln(a.console)

	go func() {
		text, err := term.ReadPassword(stdin)
		answers <- answer{text, err}
	}()

	select {
	case <-ctx.Done():
		_ = term.Restore(stdin, state) // or the shell would be left without echo
		return "", ctx.Err()
	case typed := <-answers:
		passphrase := keyfile.NormalizePassphrase(string(typed.text))
		if typed.err != nil || passphrase == "" {
			return "", errors.New("no passphrase was typed; run the command again")
		}

		return passphrase, nil
	}
}

func (a *app) warnIfFeeble(passphrase string) {
	if passphrase != "" && keyfile.IsFeeble(passphrase) {
		a.log.Warnf("the passphrase is weak, and every server can guess at it without limit; choose six random words, with `%s`", a.suggest("key passwd"))
	}
}
