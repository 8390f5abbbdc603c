// Package reshape changes what an archive was founded with, while it is in use: its servers, the
// layout of its segments, and its key. Each change first commits what is wanted, in the roster. The
// work that follows writes the new, commits, and only then deletes the old, and any home can finish it.
//
// The caller admits one check, repair, gc or change at a time.
package reshape

import (
	"context"
	"fmt"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/engine/evidence"
	"github.com/fmsrfs/fmsrfs/internal/engine/repair"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// Uploads is what a change needs of the uploader.
type Uploads interface {
	ClearWay(context.Context) error
	Stop(context.Context) (resume func(), err error)
}

// Reshaper changes an archive.
type Reshaper struct {
	*commit.Committer
	Comparer evidence.Comparer
	Repairer *repair.Repairer
	Uploads  Uploads

	// MergeForks takes in the files of other lines of commits.
	MergeForks func(context.Context) error
	// Sweep deletes what nothing needs, and expires no history.
	Sweep func(context.Context) error
	// Retune hears that the servers or the layout have changed.
	Retune func()
}

// intent is the command that a home has begun, so that running it again is no mistake.
type intent struct {
	Joining []string `json:"joining,omitempty"`
	Leaving []int    `json:"leaving,omitempty"`
	// Key is the verifier of a new master key.
	Key []byte `json:"key,omitempty"`
}

func (r *Reshaper) intent() intent {
	begun, _ := local.NoteOf[intent](r.Index, "reshape").Get() // without it, a second run is merely refused
	return begun
}

func (r *Reshaper) intend(edit func(*intent)) error {
	begun := r.intent()
	edit(&begun)
	return local.NoteOf[intent](r.Index, "reshape").Set(begun)
}

// prove makes sure that this home is the writer and current, and returns the servers that answer.
func (r *Reshaper) prove(ctx context.Context) (segment.ServerSet, error) {
	if err := r.Spool.Refusal(); err != nil {
		return 0, err
	}

	r.Pool.Retry()
	_, usable := r.Pool.Probe(ctx)
	if err := r.Pool.Supported(); err != nil {
		return 0, err
	}

	proof, err := r.Look(ctx, usable, usable)
	if err == nil {
		err = catalog.Quorum(r.Pool.Quorum(), proof.Silent)
	}
	if err != nil {
		return 0, fmt.Errorf("nothing was changed: %w", err)
	}
	return r.Comparer.Survey(ctx, usable, false)
}

// whileStopped runs work while no upload does. What they had placed is sent again, by the new roster.
func (r *Reshaper) whileStopped(ctx context.Context, work func() error) error {
	resume, err := r.Uploads.Stop(ctx)
	if err != nil {
		return err
	}
	defer resume()
	defer r.Retune()

	if !r.Pool.Upgraded() {
		r.Logger.Warn("the archive's format is upgraded for this: releases that know only format 1 will refuse it")
	}
	r.Pool.Upgrade(ctx)

	if err := work(); err != nil {
		return err
	}

	r.Pool.Upgrade(ctx)
	return nil
}

func (r *Reshaper) change(ctx context.Context, edit func(*catalog.Roster)) error {
	wanted := r.Pool.Roster()
	if edit(&wanted); wanted.Equal(r.Pool.Roster()) {
		return r.ResumeUrgently(ctx)
	}
	return r.whileStopped(ctx, func() error { return r.ChangeRoster(ctx, edit) })
}

// Result is the work of a change.
type Result struct {
	// Recoded counts the segments that were replaced, and Shifted those of which a shard moved.
	Recoded, Shifted int64
	cloudio.Usage
	Left []Remains
}

func measured(ctx context.Context, work func(context.Context, *Result) error) (result Result, err error) {
	var meter cloudio.Meter
	err = work(cloudio.WithMeter(ctx, &meter), &result)
	result.Usage = meter.Usage()
	return result, err
}

func (r *Reshaper) named(servers segment.ServerSet) string {
	return units.Numbered("server", r.Pool.Numbers(servers))
}
