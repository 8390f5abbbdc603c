package main

import (
	"errors"
	"fmt"

	"github.com/fmsrfs/fmsrfs/archive"
)

const (
	exitDone     = 0
	exitFailed   = 1
	exitUsage    = 2
	exitDegraded = 3
	exitLost     = 4
)

// usageError is a mistake in the command line.
type usageError struct{ error }

func (usageError) Is(target error) bool { return target == archive.ErrInvalid }

func usagef(format string, args ...any) error {
	return usageError{fmt.Errorf(format, args...)}
}

// exitCode is the one place where errors become exit codes.
func exitCode(err error) int {
	switch {
	case err == nil:
		return exitDone
	case errors.Is(err, archive.ErrLost):
		return exitLost
	case errors.Is(err, archive.ErrInvalid):
		return exitUsage
	case errors.Is(err, archive.ErrDegraded):
		return exitDegraded
	default:
		return exitFailed
	}
}

// hasResult reports whether an operation got far enough to have one to print.
func hasResult(err error) bool {
	code := exitCode(err)

	return code != exitFailed && code != exitUsage
}

// exit reports how the command ended, and returns its exit code.
func (a *app) exit(err error) int {
	if a.json && err != nil && !a.out.wroteJSON {
		a.out.json(struct{}{}, err)
	}

	if failed := a.out.flush(); err == nil && failed != nil {
		err = fmt.Errorf("print the result: %w; send it somewhere else", failed)
	}

	if err != nil {
		a.console.complain(err)
	}

	return exitCode(err)
}

// show prints a result, as JSON or by calling text, and returns err, which is how
// the operation ended.
func show[Result any](a *app, result Result, err error, text func()) error {
	if a.json {
		a.out.json(result, err)
	} else {
		text()
	}

	// A command that goes on running must be heard now. The failure stays for exit.
	_ = a.out.flush()

	return err
}
