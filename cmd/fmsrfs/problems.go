package main

import "fmt"

// problem is a server's state, which is no problem if it is "ok".
type problem struct {
	server        int
	state, reason string
}

// printProblems says what is wrong with each server, and tells an owner what to type.
func (a *app) printProblems(problems []problem, owner bool) {
	var inPlace, elsewhere string

	for _, p := range problems {
		if p.state == "ok" {
			continue
		}

		if inPlace+elsewhere == "" {
			a.out.blank()
		}

		if p.reason == "" {
			a.out.line("Server %d is %s.", p.server, p.state)
		} else {
			a.out.line("Server %d is %s: %s", p.server, p.state, p.reason)
		}

		if p.state == "unreachable" {
			elsewhere += fmt.Sprintf(" --server %d --to URL", p.server)
		} else {
			inPlace += fmt.Sprintf(" --server %d", p.server)
		}
	}

	if owner && inPlace != "" {
		a.out.line("To rebuild what is missing or damaged, run:")
		a.out.line("  %s", a.suggest("repair"+inPlace))
	}
	if owner && elsewhere != "" {
		a.out.line("To replace an unreachable server that will not come back, run:")
		a.out.line("  %s", a.suggest("repair"+elsewhere))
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
