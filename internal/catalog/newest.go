package catalog

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/fmsrfs/fmsrfs/cloudio"
)

// A server's listing can make a search try no more names than this.
const maxCandidates = 16

// ErrNoCommit reports servers on which no valid commit was found.
var ErrNoCommit = errors.New("the servers hold no valid commit")

// Commit reads the commit at a position.
func (l *Log) Commit(ctx context.Context, at Position) (Commit, error) {
	hash, contested := l.line.Load(at)

	o, err := l.getThat(ctx, at.Name(), func(o Object) bool { return !contested || o.Hash() == hash })
	if err != nil {
		return Commit{}, err
	}
	return l.keys().OpenCommit(o)
}

// Newest finds the highest valid commit. Listings only say where to start: the
// search goes on by asking for the names that would come next. If a later commit
// exists but has no good copy, its name is returned as unreadable. With ErrKeyReplaced, head
// is the last that these keys open, if any is left.
func (l *Log) Newest(ctx context.Context) (head Commit, unreadable string, err error) {
	listed, err := l.listed(ctx)
	if err != nil {
		return head, "", err
	}

	for candidates := listed; ; {
		found, damaged, err := l.firstValid(ctx, candidates)
		switch {
		case err != nil:
			return head, "", err
		case found != nil:
			head = *found
			candidates = []Position{{Writer: head.Position().Writer, Number: head.Number + 1}}
			continue
		}

		later, laterDamaged, err := l.inLaterEpoch(ctx, head.Head, listed)
		switch {
		case err != nil:
			return head, "", err
		case later != nil:
			head = *later
			candidates = []Position{{Writer: head.Position().Writer, Number: head.Number + 1}}
		case head.Number == 0:
			return head, "", ErrNoCommit
		default:
			return head, max(damaged, laterDamaged), nil
		}
	}
}

// listed returns the highest commits that each server lists, the highest first.
func (l *Log) listed(ctx context.Context) ([]Position, error) {
	names := make([][]string, len(l.stores))
	errs := l.each(func(server int, store cloudio.Store) (err error) {
		names[server], err = greatestNames(ctx, store, LogDir, maxCandidates, func(o cloudio.Object) bool {
			_, ok := ParseCommitName(o.Name)
			return ok
		})
		if at, postErr := l.signpost(ctx, server); postErr == nil {
			names[server] = append(names[server], at.Name())
		}
		return err
	})
	if count(errs, nil) < l.need() {
		return nil, fmt.Errorf("%w: %w", cloudio.ErrUnreachable, tooFew(l.need(), errs))
	}

	var positions []Position
	for _, name := range slices.Concat(names...) {
		p, _ := ParseCommitName(name)
		positions = append(positions, p)
	}
	slices.SortFunc(positions, func(a, b Position) int { return b.Compare(a) })
	return slices.Compact(positions), nil
}

func (l *Log) inLaterEpoch(ctx context.Context, head Head, listed []Position) (found *Commit, damaged string, err error) {
	claims, free, err := l.claimsAfter(ctx, head.Position().Writer.Epoch)
	if err != nil {
		return nil, "", err
	}

	var candidates []Position
	for _, o := range slices.Backward(claims) {
		claim, err := l.openPosition(o)
		if err != nil {
			return nil, "", err
		}
		if candidates == nil && l.isReplaced(ctx, claim, free-1, listed) {
			return nil, "", ErrKeyReplaced
		}
		candidates = append(candidates, claim, Position{Writer: claim.Writer, Number: head.Number + 1})
	}
	return l.firstValid(ctx, slices.Compact(candidates))
}

func (l *Log) firstValid(ctx context.Context, candidates []Position) (found *Commit, damaged string, err error) {
	for _, at := range candidates {
		c, err := l.Commit(ctx, at)
		switch {
		case err == nil:
			return &c, damaged, nil
		case errors.Is(err, cloudio.ErrCorrupt):
			damaged = at.Name()
		case !errors.Is(err, cloudio.ErrMissing):
			return nil, "", err
		}
	}
	return nil, damaged, nil
}

// AnyRecent reports whether one of the newest commits that the servers list passes a test.
func (l *Log) AnyRecent(ctx context.Context, test func(Commit) bool) bool {
	const recent = 8

	positions, _ := l.listed(ctx) // what cannot be listed passes no test
	return slices.ContainsFunc(positions[:min(len(positions), recent)], func(at Position) bool {
		c, err := l.Commit(ctx, at)
		return err == nil && test(c)
	})
}
