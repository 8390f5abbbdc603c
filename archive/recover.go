package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/engine/evidence"
	"github.com/fmsrfs/fmsrfs/internal/engine/setup"
	"github.com/fmsrfs/fmsrfs/internal/home"
)

// RecoverOptions say where an archive is, and how to open it.
type RecoverOptions struct {
	// URLs are some of the servers, in any order. A home that still has its
	// config.toml needs none.
	URLs []string
	// KeyFile or Passphrase opens the archive. With neither, the home's key does.
	KeyFile, Passphrase string
	// ReadOnly makes a home that follows the archive, and leaves its writer alone.
	ReadOnly bool
	// Force accepts servers that offer less than this home has seen, pending files that
	// a read-only home cannot add, and a config.toml that cannot be read.
	Force bool

	// Confirm, if set, is asked before writing is taken from another home, with the time of
	// that one's last commit. Nothing is changed if it says no.
	Confirm func(lastCommit time.Time) bool

	// At, a commit or a time by the servers' own clocks, makes a read-only home of the archive as
	// they held it then, whatever was committed, deleted or replaced later.
	At Point
}

// RecoverResult describes the home that Recover built.
type RecoverResult struct {
	Commit   uint64         `json:"commit"`
	Servers  []ServerStatus `json:"servers"`
	Warnings []string       `json:"warnings"`
	Advice   []Advice       `json:"advice"`

	// TookOver means that another home was the writer, and is read-only from now on.
	TookOver       bool      `json:"took_over"`
	LastCommitTime time.Time `json:"last_commit_time"`
	// StoredTime is when a server got the commit, by its own clock. It needs RecoverOptions.At.
	StoredTime time.Time `json:"stored_time,omitzero"`
}

// Recover builds a home from the servers, and makes it the archive's writer: the
// former one turns read-only. In a home of the same archive it replaces the index,
// and keeps the settings and the pending files. If the log is forked, it follows one
// side and adds the other's files. It can be repeated if it is interrupted.
func Recover(ctx context.Context, dir string, o RecoverOptions) (result RecoverResult, err error) {
	h, err := home.At(dir)
	if err != nil {
		return result, err
	}

	if o.At.Snapshot != "" {
		return result, errkind.Invalidf("a thief can name snapshots too; give a commit or a time, and then get from the snapshot")
	}
	options := setup.RecoverOptions{
		URLs: o.URLs, KeyFile: o.KeyFile, Passphrase: o.Passphrase, ReadOnly: o.ReadOnly, Force: o.Force, Confirm: o.Confirm,
		At: setup.Moment{Commit: o.At.Commit, Time: o.At.Time},
	}

	err = setup.Recover(ctx, h, options, func(found setup.Recovered) (err error) {
		result = RecoverResult{Warnings: found.Warnings, TookOver: found.TookOver, LastCommitTime: found.LastCommit, StoredTime: found.Stored}

		a := &Archive{home: h}
		if err := a.load(ctx, Options{}); err != nil {
			return errors.Join(err, a.release())
		}
		return cmp.Or(errors.Join(a.settle(ctx, &result), a.release()), found.Loss)
	})
	return result, err
}

// settle proves the servers to a home that has never seen them, and takes any fork in.
func (a *Archive) settle(ctx context.Context, result *RecoverResult) error {
	warn := func(format string, args ...any) {
		result.Warnings = append(result.Warnings, fmt.Sprintf(format, args...))
	}
	result.Commit = a.committer.Sent().Number

	if len(a.rescued.Added) > 0 {
		warn("the archive has gone on without what this home had not uploaded; %s", a.rescued)
	}

	forked, outcome, err := a.syncer.AfterTakeover(ctx)
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case err != nil:
		warn("%v", err)
	case a.state.Identity().Pinned:
	case forked && a.ReadOnly():
		warn("the log is forked, and this home shows one side; a writer adds the other's files at its next sync")
	case forked:
		warn("the log is forked, and this home follows one side; as for the other, %s", outcome)
	}

	verdict, err := a.assessor.Verdict(ctx, evidence.Scope{})
	if problem := verdict.Err(); err == nil && problem != nil {
		warn("%v", problem)
	}

	result.Servers, result.Advice = a.serverStatuses(verdict), advice(verdict.Advice)
	return err
}
