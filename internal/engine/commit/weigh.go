package commit

import (
	"cmp"
	"errors"
	"maps"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
)

// weigh fills a proof in from the servers' testimonies. One signed object is enough to
// end this home's writing, even from a server that failed another question.
func (g *Gate) weigh(head catalog.Head, testimonies []catalog.Testimony, proof *Proof) error {
	at, own := head.Position(), g.Identity().Writer
	writer := cmp.Or(own, at.Writer)

	overtaken, displaced := hasRival(writer, testimonies), false
	for i, t := range testimonies {
		if errors.Is(proof.Silent[i], catalog.ErrUnsupported) {
			return proof.Silent[i]
		}

		if proof.Silent[i] == nil {
			proof.Witnesses = proof.Witnesses.With(i)
		}
		if proof.Silent[i] == nil && t.HoldsHead {
			proof.Holding, proof.ending = proof.Holding.With(i), cmp.Or(proof.ending, t.Ending)
		}

		newest := g.Index.Head().Position()
		later := func(p catalog.Position) bool { return p.Compare(newest) > 0 }
		overtaken = overtaken || t.LaterClaim || (later(t.Signpost) && g.ends(t.Signpost))
		proof.Beyond = proof.Beyond || later(t.Signpost) || slices.ContainsFunc(t.Unreadable, func(p catalog.Position) bool {
			// What is under a later key is a rotation that was abandoned, or its notice would show.
			return later(p) && p.Writer.Rotations() <= newest.Writer.Rotations()
		})

		for _, c := range t.Commits {
			stranger, err := g.isStranger(c)
			if err != nil {
				return err
			}
			if stranger {
				overtaken, proof.Beyond = overtaken || g.ends(c.Position()), proof.Beyond || later(c.Position())
				displaced = displaced || c.Number == newest.Number
				g.addFork(c)
			}
		}
	}

	// A server that shows a later key is no witness, but its word is enough.
	if overtaken = overtaken || g.Pool.KeyReplaced(); g.Identity().Follows() {
		proof.Beyond = proof.Beyond || overtaken
	} else if overtaken {
		return g.supersede(displaced)
	}
	return nil
}

// hasRival settles two claims of one epoch: the lesser writer yields, and so does one
// whose claim is left nowhere.
func hasRival(writer catalog.Writer, testimonies []catalog.Testimony) bool {
	mine, others := false, false

	for _, t := range testimonies {
		if t.Claimant.Compare(writer) > 0 {
			return true
		}
		mine, others = mine || t.Claimant == writer, others || t.Claimant != catalog.Writer{}
	}
	return others && !mine
}

// ends reports whether another home's commit at a position ends this home's writing.
// Any other is a fork, whose files this home takes in.
func (g *Gate) ends(other catalog.Position) bool {
	own, newest := g.Identity().Writer, g.Index.Head().Position()

	switch {
	case other.Compare(newest) < 0:
		return false
	case other.Writer.Compare(own) >= 0:
		return true
	default:
		// This home has taken over, and has yet to commit. The former writer can have sent
		// one commit before it saw the claim. With more, the takeover saw only servers
		// that were behind, and had better be done again.
		return other.Number > newest.Number+1 && !g.Tolerant
	}
}

// isStranger reports whether a commit is no part of this home's history, and has not
// been taken in either.
func (g *Gate) isStranger(c catalog.Commit) (bool, error) {
	if descends, err := g.Index.Descends(c.Head); err != nil || descends {
		return false, err
	}

	merged, err := g.IsMerged(c.Hash)
	return !merged, err
}

// IsMerged reports whether a fork's commit has been taken in.
func (g *Gate) IsMerged(commit catalog.Hash) (merged bool, err error) {
	err = g.Spool.View(func(rows local.Rows) error {
		_, err := rows.Get(catalog.MergedKey(commit))
		return err
	})
	if errors.Is(err, local.ErrNoRow) {
		return false, nil
	}
	return err == nil, err
}

// AddForks remembers commits that a comparison of the catalog has met.
func (g *Gate) AddForks(commits []catalog.Commit) {
	for _, c := range commits {
		g.addFork(c)
	}
}

func (g *Gate) addFork(c catalog.Commit) {
	g.mu.Lock()
	defer g.mu.Unlock()

	// A commit after a follower's head is merely one that it has yet to apply.
	if !g.Identity().Follows() || c.Number <= g.Index.Head().Number {
		g.forks[c.Hash] = c
	}
}

// Forks returns the commits that were seen beside this home's own, and have not been
// taken in. The newest come first.
func (g *Gate) Forks() ([]catalog.Commit, error) {
	g.mu.Lock()
	seen := slices.Collect(maps.Values(g.forks))
	g.mu.Unlock()

	var open []catalog.Commit
	for _, c := range seen {
		stranger, err := g.isStranger(c)
		if err != nil {
			return nil, err
		}
		if stranger {
			open = append(open, c)
			continue
		}

		g.mu.Lock()
		delete(g.forks, c.Hash)
		g.mu.Unlock()
	}

	slices.SortFunc(open, func(a, b catalog.Commit) int { return b.Position().Compare(a.Position()) })
	return open, nil
}
