package commit

import (
	"cmp"
	"errors"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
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
