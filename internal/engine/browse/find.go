package browse

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/pattern"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// Match is a path that Find has found; see archive.Match.
type Match struct {
	Path           string
	Commit         uint64
	Time           time.Time
	IsDir, Deleted bool
}

// Find visits the paths that match a pattern, now or at any kept point.
func (b *Browser) Find(ctx context.Context, text string, visit func(Match) error) error {
	// To gitignore these would be a comment and an exception, and find nothing.
	if strings.HasPrefix(text, "#") || strings.HasPrefix(text, "!") {
		text = `\` + text
	}
	patterns, err := pattern.New(text)
	if err != nil {
		return errkind.Invalidf("%v", err)
	} else if strings.TrimSpace(text) == "" {
		return errkind.Invalidf("the pattern is empty; write * for every name")
	}
	ofName := !strings.Contains(strings.TrimSuffix(text, "/"), "/")

	v, err := b.look(ctx)
	if err != nil {
		return err
	}
	defer v.Close()

	return v.walk(ctx, tree.TrailFrom(""), root, func(at *tree.Trail, name string, stays []stay) error {
		m := v.lastOf(stays)
		if !ofName {
			name = at.String()
		}
		if (m.Deleted && m.Commit == 0) || !patterns.Matches(name, slices.ContainsFunc(stays, func(s stay) bool { return s.isDir })) {
			return nil
		}

		m.Path = at.String()
		return visit(m)
	})
}

func (v *view) lastOf(stays []stay) Match {
	m, latest := Match{Deleted: !slices.ContainsFunc(stays, stay.isPresent)}, uint64(0)

	for _, s := range stays {
		if first, end := v.pointsOf(s); first < end && v.points[end-1].Number > m.Commit {
			m.Commit, m.Time = v.points[end-1].Number, v.points[end-1].Time
		}
		if s.until > latest {
			m.IsDir, latest = s.isDir, s.until
		}
	}
	return m
}
