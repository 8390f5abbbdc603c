package setup

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/versioned"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/servers/past"
)

// chooseHead also returns the witnesses that it went by.
func (r *recovery) chooseHead(ctx context.Context, witnesses []witness) (head dated, trusted []witness, err error) {
	var (
		offers      []dated
		sworn       []witness
		swornOffers []dated
	)
	for _, w := range witnesses {
		offer, found, err := r.offerOf(ctx, w, r.byServersClock)
		if err != nil {
			return head, nil, err
		} else if !found {
			continue
		}

		if offers, trusted = append(offers, offer), append(trusted, w); w.sworn {
			swornOffers, sworn = append(swornOffers, offer), append(sworn, w)
		}
	}

	switch {
	case len(offers) == 0:
		return r.chooseBySignedDate(ctx, witnesses)
	case len(sworn) >= r.shape.Need || (len(sworn) > 0 && len(sworn) >= slices.MaxFunc(swornOffers, r.prefer).RosterOr(r.shape).Quorum) || (len(sworn) > 0 && r.options.At.Commit != 0):
		head = slices.MaxFunc(swornOffers, r.prefer)
		if other := slices.MaxFunc(offers, r.prefer); other.Number > head.Number {
			r.warnings = append(r.warnings, fmt.Sprintf("server %d dates commit %d before that time too, but a thief could have set its dates; "+
				"`--at %d` takes it all the same", other.server, other.Number, other.Number))
		}
		return head, sworn, nil
	default:
		return slices.MaxFunc(offers, r.prefer), trusted, nil
	}
}

// prefer orders offers from the worst. Of two commits with one number, the earlier is the owner's.
func (r *recovery) prefer(a, b dated) int {
	if r.options.At.Commit == 0 && a.Hash != b.Hash {
		return a.Position().Compare(b.Position())
	}
	if a.stored.IsZero() != b.stored.IsZero() {
		return a.stored.Compare(b.stored) // a date is better than none
	}
	return b.stored.Compare(a.stored)
}

// A sieve picks from a witness's commits, the best first, and may have a say on each one's content.
type sieve func(witness) (_ []versioned.Version, accepts func(catalog.Commit) bool)

func (r *recovery) byServersClock(w witness) ([]versioned.Version, func(catalog.Commit) bool) {
	at := r.options.At
	picked := slices.DeleteFunc(slices.Clone(w.commits), func(v versioned.Version) bool {
		if position, _ := catalog.ParseCommitName(v.Name); at.Commit != 0 {
			return position.Number != at.Commit
		}
		return v.Stored.IsZero() || v.Stored.After(at.Time)
	})

	if at.Commit != 0 {
		slices.Reverse(picked)
		slices.SortStableFunc(picked, func(a, b versioned.Version) int { return a.Stored.Compare(b.Stored) })
	}
	return picked, func(catalog.Commit) bool { return true }
}

func (r *recovery) bySignedDate(w witness) ([]versioned.Version, func(catalog.Commit) bool) {
	return w.commits, func(c catalog.Commit) bool { return !c.Time.After(r.options.At.Time) }
}

// offerOf returns the first intact commit that passes a sieve.
func (r *recovery) offerOf(ctx context.Context, w witness, pick sieve) (offer dated, found bool, err error) {
	keys := r.keys
	picked, accepts := pick(w)

	for _, v := range picked {
		// A later version under the name must not borrow the first one's date.
		view := w.view(past.Rule{Keys: &keys, Newest: r.options.At.Commit == 0, Shows: func(_ string, stored time.Time) bool {
			return r.options.At.Commit != 0 || stored.Equal(v.Stored) || !stored.After(r.options.At.Time)
		}})
		position, _ := catalog.ParseCommitName(v.Name)

		commit, err := catalog.NewLog(keys, []cloudio.Store{cloudio.Retry(view)}, 1).Commit(ctx, position)
		if catalog.IsBad(err) || (err == nil && !accepts(commit)) {
			continue
		} else if err != nil {
			return offer, false, fmt.Errorf("server %d: %w; try again, or leave that server out", w.number, err)
		}

		first, err := view.First(ctx, v.Name)
		return dated{commit, first.Stored, w.number}, err == nil, err
	}
	return offer, false, nil
}

// chooseBySignedDate is for servers that know no dates, or whose files were copied since.
func (r *recovery) chooseBySignedDate(ctx context.Context, witnesses []witness) (head dated, trusted []witness, err error) {
	for _, w := range witnesses {
		if w.sworn || r.options.At.Commit != 0 {
			continue
		}

		offer, found, err := r.offerOf(ctx, w, r.bySignedDate)
		if err != nil {
			return head, nil, err
		} else if found && offer.Position().Compare(head.Position()) > 0 {
			head = dated{Commit: offer.Commit}
		}
	}

	if head.Number == 0 {
		return head, nil, nothingThen(witnesses)
	}
	r.warnings = append(r.warnings, "no server dates a commit before that time, so this goes by the dates that the commits carry, which a thief could have forged")
	return head, nil, nil
}

var errNothingThen = errors.New("the servers keep no commit of that moment")

// nothingThen says what there is instead.
func nothingThen(witnesses []witness) error {
	first, last := uint64(math.MaxUint64), uint64(0)
	var earliest time.Time

	for _, w := range witnesses {
		for _, v := range w.commits {
			at, _ := catalog.ParseCommitName(v.Name)
			first, last = min(first, at.Number), max(last, at.Number)
			if earliest.IsZero() || (!v.Stored.IsZero() && v.Stored.Before(earliest)) {
				earliest = v.Stored
			}
		}
	}

	if last == 0 {
		return fmt.Errorf("%w, not even as an old version; give more of the archive's servers", catalog.ErrNoCommit)
	}

	since := ""
	if !earliest.IsZero() {
		since = ", the earliest stored at " + earliest.Local().Format(time.DateTime)
	}
	return fmt.Errorf("%w; they have some from %d to %d%s; "+
		"recover at one of those, whose `fmsrfs history` may reach further back", errNothingThen, first, last, since)
}
