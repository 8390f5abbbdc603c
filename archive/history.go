package archive

import (
	"context"
	"path"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/engine/browse"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// Point is a moment in the archive's history: the newest snapshot of a name, or else a commit,
// or else the last kept commit at or before a time. The zero Point is now.
type Point struct {
	Commit   uint64
	Time     time.Time
	Snapshot string
}

// Commit is a point that can be restored.
type Commit struct {
	Number uint64    `json:"commit"`
	Time   time.Time `json:"time"`
	// Changes counts the catalog rows that it changed, and Bytes the data that it added.
	Changes int64 `json:"changes"`
	Bytes   int64 `json:"bytes"`
	// Snapshot is the name of the snapshot that it is, if any.
	Snapshot string `json:"snapshot,omitempty"`
}

// History returns the points that can be restored, the oldest first.
func (a *Archive) History(ctx context.Context) (commits []Commit, err error) {
	snapshots, err := a.Snapshots(ctx)
	if err != nil {
		return nil, err
	}
	names := make(map[uint64]string)
	for _, s := range snapshots {
		names[s.Commit] = s.Name
	}

	points, err := a.browser.Points()
	for _, p := range points {
		commits = append(commits, Commit{Number: p.Number, Time: p.Time, Changes: p.Changes, Bytes: p.Bytes, Snapshot: names[p.Number]})
	}
	return commits, err
}

// treeAt returns the files as of a point, or the live ones.
func (a *Archive) treeAt(ctx context.Context, at Point) (*tree.Tree, error) {
	if a.follower.CatchUpOrWarn(ctx); at == (Point{}) {
		return a.tree, nil
	}

	point, err := a.browser.Point(browse.When(at))
	return a.tree.At(point), err
}

// withFixed calls use with the files as of a point, or as they are at this moment.
func (a *Archive) withFixed(ctx context.Context, at Point, use func(*tree.Tree) error) error {
	a.follower.CatchUpOrWarn(ctx)

	files, release, err := a.browser.Fixed(ctx, browse.When(at))
	if err != nil {
		return err
	}
	defer release()

	return use(files)
}

// Version is what a path held from a commit on.
type Version struct {
	Commit uint64    `json:"commit"`
	Time   time.Time `json:"time"`
	Size   int64     `json:"size"`
	// Deleted means that it held nothing.
	Deleted bool      `json:"deleted"`
	IsDir   bool      `json:"dir"`
	ModTime time.Time `json:"mtime,omitzero"`
}

// Versions returns each content that a path has at the kept points, the oldest first.
func (a *Archive) Versions(ctx context.Context, name string) (versions []Version, err error) {
	a.follower.CatchUpOrWarn(ctx)

	found, err := a.browser.Versions(ctx, name)
	for _, v := range found {
		versions = append(versions, Version{
			Commit: v.Point.Number, Time: v.Point.Time, Size: entryOf("", v.Node).Size, Deleted: v.Number == 0, IsDir: v.IsDir(), ModTime: v.Modified,
		})
	}
	return versions, err
}

// Match is a path that Find has found.
type Match struct {
	Path string `json:"path"`
	// Commit is the newest kept one that has it; 0 if it has yet to be uploaded.
	Commit uint64    `json:"commit"`
	Time   time.Time `json:"time,omitzero"`
	IsDir  bool      `json:"dir"`
	// Deleted means that the present lacks it.
	Deleted bool `json:"deleted"`
}

// Find visits each path once that matches a gitignore pattern, now or at any kept point.
func (a *Archive) Find(ctx context.Context, pattern string, visit func(Match) error) error {
	a.follower.CatchUpOrWarn(ctx)
	return a.browser.Find(ctx, pattern, func(m browse.Match) error { return visit(Match(m)) })
}

// Change is how a path differs between two points.
type Change struct {
	Path string `json:"path"`
	// Kind is "added", "removed", "modified" or "metadata".
	Kind  string `json:"change"`
	IsDir bool   `json:"dir"`
}

// Diff visits what differs between two points. Its cost follows the changes, not the tree.
func (a *Archive) Diff(ctx context.Context, from, to Point, visit func(Change) error) error {
	a.follower.CatchUpOrWarn(ctx)
	return a.browser.Diff(ctx, browse.When(from), browse.When(to), func(c browse.Change) error { return visit(Change(c)) })
}

// Usage is the space that a path takes, compressed and with equal content counted once, before coding.
type Usage struct {
	Path      string `json:"path"`
	LiveBytes int64  `json:"live_bytes"`
	// HistoryBytes is what only earlier versions need.
	HistoryBytes int64 `json:"history_bytes"`
	// Entries divide it among the names in a directory, deleted ones included.
	Entries []Usage `json:"entries,omitempty"`
}

// Usage measures a path.
func (a *Archive) Usage(ctx context.Context, name string) (Usage, error) {
	a.follower.CatchUpOrWarn(ctx)

	total, parts, err := a.browser.Usage(ctx, name)
	usage := Usage{Path: tree.TrailFrom(name).String(), LiveBytes: total.Live, HistoryBytes: total.History}
	for _, part := range parts {
		usage.Entries = append(usage.Entries, Usage{Path: path.Join(usage.Path, part.Name), LiveBytes: part.Live, HistoryBytes: part.History})
	}
	return usage, err
}
