package main

import (
	"slices"
	"strings"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
)

// problem is a server's state, which is no problem if it has no reason.
type problem struct {
	server        int
	state, reason string
}

// printProblems says what is wrong with each server.
func (a *app) printProblems(problems []problem) {
	problems = slices.DeleteFunc(problems, func(p problem) bool { return p.reason == "" })
	if len(problems) > 0 {
		a.out.blank()
	}

	for _, p := range problems {
		if p.state == "ok" {
			a.out.line("Server %d can be read, but %s.", p.server, p.reason)
		} else {
			a.out.line("Server %d is %s: %s", p.server, p.state, p.reason)
		}
	}
}

// printAdvice says what to type.
func (a *app) printAdvice(advice []archive.Advice) {
	for _, step := range advice {
		text := strings.ToUpper(step.Text[:1]) + step.Text[1:]

		if step.Command == "" {
			a.out.line("%s.", text)
			continue
		}

		a.out.line("%s:", text)
		if step.Elsewhere {
			a.out.line("  fmsrfs %s", step.Command)
		} else {
			a.out.line("  %s", a.suggest(step.Command))
		}
	}
}

func (a *app) printLosses(losses []archive.Loss) {
	for _, loss := range losses {
		a.out.blank()

		if len(loss.Files) == 0 {
			a.out.line("On %s, %s. The files are not known.", loss.Time.Format(time.DateOnly), loss.Cause)
		} else {
			a.out.line("On %s, %s. These files, and perhaps others, are missing or outdated:", loss.Time.Format(time.DateOnly), loss.Cause)
		}
		for _, path := range loss.Files {
			a.out.line("  %s", path)
		}
	}
}

func (a *app) printLostFiles(paths []string) {
	if len(paths) == 0 {
		return
	}

	a.out.blank()
	a.out.line("Parts of these files cannot be recovered. Copy them in again, if you have them elsewhere:")

	for _, path := range paths {
		a.out.line("  %s", path)
	}
}
