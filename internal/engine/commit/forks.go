package commit

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
)

// forkPiece keeps a note small enough to stay in the index's tables.
const forkPiece = 256 << 10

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
	// A commit after a follower's head is merely one that it has yet to apply.
	follows := g.Identity().Follows()
	if follows && c.Number > g.Index.Head().Number {
		return
	}

	g.mu.Lock()
	_, known := g.forks[c.Hash]
	g.forks[c.Hash] = c
	g.mu.Unlock()

	// A full disk must not keep the fork from being taken in.
	if !known && !follows {
		if err := eachPiece(c, g.forkNotes().Set); err != nil {
			g.Logger.WithError(err).Warn("could not record a fork of the log")
		}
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

		// What stays is no stranger at the next start either.
		_ = eachPiece(c, func(key string, _ catalog.Object) error { return g.forkNotes().Delete(key) })
	}

	slices.SortFunc(open, func(a, b catalog.Commit) int { return b.Position().Compare(a.Position()) })
	return open, nil
}

// forkNotes hold the commits of forks until they are taken in. Once this home has committed
// to a fork's servers, those look current, and nothing would lead to the fork again.
func (g *Gate) forkNotes() local.Notes[catalog.Object] {
	return local.NotesOf[catalog.Object](g.Index, "fork")
}

// eachPiece cuts a commit into notes, and stops at the first error.
func eachPiece(c catalog.Commit, use func(key string, piece catalog.Object) error) error {
	for i, data := range slices.Collect(slices.Chunk(c.Object.Data, forkPiece)) {
		if err := use(fmt.Sprintf("%x/%04d", c.Hash[:], i), catalog.Object{Name: c.Object.Name, Data: data}); err != nil {
			return err
		}
	}
	return nil
}

func (g *Gate) loadForks() error {
	objects := make(map[string]catalog.Object)
	err := g.forkNotes().Each(func(key string, piece catalog.Object) error {
		hash, _, _ := strings.Cut(key, "/")
		objects[hash] = catalog.Object{Name: piece.Name, Data: append(objects[hash].Data, piece.Data...)}
		return nil
	})

	// One that a kill left in part was never hidden, and will be seen again.
	for _, o := range objects {
		if c, err := g.Keys().OpenOwnCommit(o); err == nil {
			g.forks[c.Hash] = c
		}
	}
	return err
}
