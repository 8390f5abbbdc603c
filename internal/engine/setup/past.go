package setup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/versioned"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
	"github.com/fmsrfs/fmsrfs/internal/servers/past"
)

// Of one server's wrapped keys, a recovery of the past tries this many, the oldest first.
const maxPastKeys = 64

// Moment is a commit, or else a time by the servers' own clocks. The zero Moment is now.
type Moment struct {
	Commit uint64
	Time   time.Time
}

func (r *recovery) pins() bool { return r.options.At != Moment{} }

func (c *candidate) view(rule past.Rule) *past.View { return past.Of(c.connection.Backend, rule) }

// allKeys returns a server's wrapped keys of all times, in groups that UnwrapKey tries whole. A
// thief's new passphrases would otherwise crowd out the owner's.
func (c *candidate) allKeys(ctx context.Context) (groups []cloudio.Store) {
	var keys []versioned.Version
	err := c.connection.Do(ctx, func(ctx context.Context) error {
		keys = nil
		return c.view(past.Rule{}).EachFirst(ctx, catalog.KeyDir, func(v versioned.Version) error {
			if _, ok := catalog.ParseKeyName(v.Name); ok {
				keys = append(keys, v)
				slices.SortStableFunc(keys, func(a, b versioned.Version) int { return a.Stored.Compare(b.Stored) })
				keys = keys[:min(len(keys), maxPastKeys)]
			}
			return nil
		})
	})
	if err != nil {
		return []cloudio.Store{c.store} // it says why
	}

	for group := range slices.Chunk(keys, catalog.SureKeyTries) {
		shows := func(name string, _ time.Time) bool {
			return slices.ContainsFunc(group, func(v versioned.Version) bool { return v.Name == name })
		}
		groups = append(groups, cloudio.Retry(c.view(past.Rule{Shows: shows})))
	}
	return groups
}

// witness is what one server remembers of the log.
type witness struct {
	*candidate
	number int
	// commits are the first versions of all that it has ever kept, the greatest name first.
	commits []versioned.Version
	// sworn means that its dates come from a clock that no client can set.
	sworn bool
}

// dated is a commit, and when a server got it. That is zero if the server does not know.
type dated struct {
	catalog.Commit
	stored time.Time
	server int
}

// findPastWithAnyKey goes back through the former keys, for a moment before a rotation.
func (r *recovery) findPastWithAnyKey(ctx context.Context) error {
	failure := r.findPast(ctx)

	for err := failure; errors.Is(err, errNothingThen) && r.keys.Rotations() > 0; {
		r.keys = r.keys.Former[r.keys.Rotations()-1]
		r.master = r.keys.Masters()[r.keys.Rotations()]

		if err = r.findPast(ctx); !errors.Is(err, errNothingThen) {
			return err
		}
	}
	return failure
}

// findPast finds the head as of a moment. A thief with the key can sign any date, and can date
// the files of a directory too. So where enough servers keep their own dates, only those count.
func (r *recovery) findPast(ctx context.Context) error {
	witnesses, err := r.hearWitnesses(ctx)
	if err != nil {
		return err
	}

	head, trusted, err := r.chooseHead(ctx, witnesses)
	if err != nil {
		return err
	}
	r.head, r.newest, r.stored = head.Commit, head.Position(), head.stored
	r.then = r.logThen(trusted)

	r.roster = r.head.RosterOr(r.shape)
	r.followHead(r.head.Head)
	if err := r.reconnectAlike(ctx); err != nil {
		return err
	}
	return r.Pool.Supported()
}

func (r *recovery) hearWitnesses(ctx context.Context) (witnesses []witness, err error) {
	var failures []error

	for _, c := range r.asked {
		number := 1 + slices.IndexFunc(r.settings.Servers, func(s config.Server) bool { return s.URL == c.setting.URL })
		if number == 0 || c.connection == nil || (c.err != nil && !errors.Is(c.err, cloudio.ErrCorrupt)) {
			continue
		}

		w := witness{candidate: c, number: number}
		err := c.connection.Do(ctx, func(ctx context.Context) error {
			w.commits = nil
			return c.view(past.Rule{}).EachFirst(ctx, catalog.LogDir, func(v versioned.Version) error {
				if _, ok := catalog.ParseCommitName(v.Name); ok {
					w.commits = append(w.commits, v)
				}
				return nil
			})
		})
		if err != nil {
			failures = append(failures, fmt.Errorf("server %d: %w", number, err))
			continue
		}

		_, isDirectory := dial.LocalPath(c.setting.URL)
		w.sworn = !isDirectory && len(w.commits) > 0 && !w.commits[0].Stored.IsZero()
		slices.SortFunc(w.commits, func(a, b versioned.Version) int { return strings.Compare(b.Name, a.Name) })
		witnesses = append(witnesses, w)
	}

	// Without it, the choice could fall to a server that a thief has dated.
	if len(failures) > 0 {
		return nil, fmt.Errorf("%w; try again, or leave that server out", catalog.InOneLine(failures))
	}
	return witnesses, nil
}

// logThen returns the log as some witnesses held it when they got the head, or nil without any.
// Nothing but its date tells a part of a checkpoint from one that a thief has signed.
func (r *recovery) logThen(witnesses []witness) *catalog.Log {
	keys, until := r.keys, past.Until(r.head.Position())

	var stores []cloudio.Store
	for _, w := range witnesses {
		limit := cmp.Or(r.options.At.Time, r.stored)
		if i := slices.IndexFunc(w.commits, func(v versioned.Version) bool { return v.Name == r.head.Object.Name }); i >= 0 && r.options.At.Commit != 0 {
			limit = w.commits[i].Stored
		}

		shows := func(name string, stored time.Time) bool { return until(name, stored) && !stored.After(limit) }
		stores = append(stores, cloudio.Retry(w.view(past.Rule{Keys: &keys, Shows: shows, Newest: true})))
	}

	if len(stores) == 0 {
		return nil
	}
	return catalog.NewLog(keys, stores, 1)
}
