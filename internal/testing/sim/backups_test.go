package sim

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// The mirror has a directory of its own, in which the user also edits.
const mirror = "m"

var mirrored = []string{"m/x", "m/y", "m/sub/z"}

func backups() []operation {
	return []operation{
		{"backup", 3, (*world).backup},
		{"edit-mirror", 1, (*world).editMirror},
		{"snapshot", 1, func(w *world, m *machine, s step) {
			w.makeSnapshot(m, "snapshot", func(ctx context.Context, a *archive.Archive) (archive.Snapshot, error) {
				return a.CreateSnapshot(ctx, nameOf(s.A%2))
			})
		}},
		{"delete-snapshot", 1, (*world).deleteSnapshot},
		{"thin", 1, func(w *world, m *machine, s step) { _ = w.thin(m, s, 0, 1+s.A%2) }},
		{"browse", 1, (*world).browse},
	}
}

// snapshot is one with its files; nil for a file that was never written to its end.
type snapshot struct {
	archive.Snapshot
	files      map[string]*content
	unreadable []string
}

func (s snapshot) is(other archive.Snapshot) bool {
	return s.Commit == other.Commit && s.Name == other.Name && s.Time.Equal(other.Time)
}

// backup changes the local tree, and backs it up. All its files have one size and one time, so
// that only a closer look shows a change.
func (w *world) backup(m *machine, s step) {
	if m.open() != nil || m.archive.ReadOnly() {
		return
	}
	w.changeSource(m, s)

	for _, name := range mirrored {
		if w.release(m, name); m.source[name] != nil {
			m.source[name].names[name] = true
		}
	}

	w.makeSnapshot(m, "backup", func(ctx context.Context, a *archive.Archive) (archive.Snapshot, error) {
		result, err := a.Backup(ctx, m.sourceDir, mirror, archive.BackupOptions{Force: true})
		if result.Snapshot == nil || ctx.Err() != nil {
			return archive.Snapshot{}, err
		}

		for _, name := range mirrored {
			m.learn(name, m.source[name])
		}
		return *result.Snapshot, err
	})
}

func (w *world) changeSource(m *machine, s step) {
	if m.source == nil {
		m.source, m.sourceDir = make(map[string]*content), w.newDir()
	}

	name := mirrored[s.A%len(mirrored)]
	file := filepath.Join(m.sourceDir, strings.TrimPrefix(name, mirror))
	w.must(os.MkdirAll(filepath.Dir(file), 0o700))

	switch s.B % 4 {
	case 0:
	case 1:
		delete(m.source, name)
		w.must(os.RemoveAll(file))
	default:
		m.source[name] = w.random(2)
		w.must(errors.Join(os.WriteFile(file, m.source[name].data, 0o600), os.Chtimes(file, sourceTime, sourceTime)))
	}
}

var sourceTime = time.Unix(1e9, 0)

// editMirror changes a backed-up file in the archive, and keeps its size and time.
func (w *world) editMirror(m *machine, s step) {
	name, c := mirrored[s.A%len(mirrored)], w.random(2)
	if m.expected[name] == nil || w.contested {
		return
	}

	_ = w.change(m, "edit", name, c, func(ctx context.Context, a *archive.Archive) error {
		if s.B%3 == 0 {
			c.growing = true
			_, err := a.PutStream(ctx, bytes.NewReader(c.data), name)
			return err
		}

		files, err := treeOf(ctx, a)
		if err != nil {
			return err
		}
		n, err := files.Resolve(name)
		if err = cmp.Or(err, writeAt(ctx, a, name, c.data, 0)); err == nil {
			_, err = files.SetAttrs(ctx, n.Number, tree.Attrs{Modified: &sourceTime})
		}
		return err
	})
}

func (w *world) makeSnapshot(m *machine, what string, command func(context.Context, *archive.Archive) (archive.Snapshot, error)) {
	var made archive.Snapshot

	err := m.do(what, func(ctx context.Context, a *archive.Archive) (err error) {
		made, err = command(ctx, a)
		return err
	})
	if m.noteStored(err); err != nil {
		return
	}

	// A merge in the sync that follows it can bring files back.
	files := maps.Clone(m.expected)
	if w.contested {
		maps.DeleteFunc(files, func(_ string, c *content) bool { return c == nil })
	}
	w.snapshots = append(w.snapshots, snapshot{Snapshot: made, files: files})
	w.vouched(m)
}

func (w *world) deleteSnapshot(m *machine, s step) {
	if len(w.snapshots) == 0 {
		return
	}

	commit := w.snapshots[s.A%len(w.snapshots)].Commit
	w.snapshots = slices.DeleteFunc(w.snapshots, func(s snapshot) bool { return s.Commit == commit })

	_ = w.maintain(m, s, "snapshot delete", func(ctx context.Context, a *archive.Archive) error {
		_, err := a.DeleteSnapshot(ctx, archive.Point{Commit: commit})
		return err
	})
}

// expire gives up the snapshots that have that many newer ones of their name.
func (w *world) expire(m *machine, last int) {
	if last == 0 || m.open() != nil {
		return
	}

	listed, _ := m.archive.Snapshots(m.ctx) // then the gc fails too
	w.snapshots = slices.DeleteFunc(w.snapshots, func(s snapshot) bool {
		newer := slices.DeleteFunc(slices.Clone(listed), func(other archive.Snapshot) bool { return other.Name != s.Name || other.Commit <= s.Commit })
		return len(newer) >= last
	})
}

func (w *world) inSnapshots() (contents []*content) {
	for _, s := range w.snapshots {
		contents = slices.AppendSeq(contents, maps.Values(s.files))
	}
	return slices.DeleteFunc(contents, func(c *content) bool { return c == nil })
}

// readSnapshots reads all their files.
func (w *world) readSnapshots(ctx context.Context, a *archive.Archive) (snapshots []snapshot) {
	listed, _ := a.Snapshots(ctx) // what is not listed is missed
	for _, s := range listed {
		read := snapshot{Snapshot: s, files: make(map[string]*content)}
		at := archive.Point{Commit: s.Commit}

		err := a.List(ctx, "/", archive.ListOptions{At: at, Recursive: true}, func(e archive.Entry) error {
			var data bytes.Buffer
			if e.Mode.IsDir() {
				return nil
			} else if err := a.Cat(ctx, e.Name, at, &data); err != nil {
				read.unreadable = append(read.unreadable, e.Name)
			} else {
				read.files[e.Name] = w.identify(e.Name, data.Bytes())
			}
			return nil
		})
		if err != nil {
			read.unreadable = append(read.unreadable, err.Error())
		}
		snapshots = append(snapshots, read)
	}
	return snapshots
}

// checkSnapshots is for servers that a sync has vouched for.
func (w *world) checkSnapshots(f found, urls []string) {
	const promise = "after sync, any k servers give each snapshot"

	for _, want := range w.snapshots {
		i := slices.IndexFunc(f.snapshots, func(s snapshot) bool { return s.is(want.Snapshot) })
		if i < 0 {
			w.fail(promise, "%v lack that of commit %d", urls, want.Commit)
		}

		got := f.snapshots[i]
		for name, c := range want.files {
			if _, exists := got.files[name]; got.files[name] != c || exists != (c != nil) {
				w.fail(promise, "from %v, commit %d has %s as %v, not %v; unreadable are %v", urls, want.Commit, name, got.files[name], c, got.unreadable)
			}
		}
	}
}

// browse holds diff and find to two plain listings.
func (w *world) browse(m *machine, s step) {
	_ = m.do("browse", func(ctx context.Context, a *archive.Archive) error {
		commits, err := a.History(ctx)
		if err != nil || m.follows {
			return err
		}
		from := archive.Point{Commit: commits[s.A%len(commits)].Number}

		want := make(map[string]int) // 1 if only then, 2 if only now
		for side, at := range []archive.Point{from, {}} {
			err = cmp.Or(err, a.List(ctx, "/", archive.ListOptions{At: at, Recursive: true}, func(e archive.Entry) error {
				want[e.Name] += side + 1
				return nil
			}))
		}

		changes, found := make(map[string]string), make(map[string]bool)
		err = cmp.Or(err,
			a.Diff(ctx, from, archive.Point{}, func(c archive.Change) error { changes[c.Path] = c.Kind; return nil }),
			a.Find(ctx, "*", func(match archive.Match) error { found[match.Path] = match.Deleted; return nil }))

		for name, sides := range want {
			deleted, listed := found[name]
			if err == nil && (!listed || deleted != (sides == 1) || (changes[name] == "removed") != (sides == 1) || (changes[name] == "added") != (sides == 2)) {
				w.fail("diff and find agree with ls", "%s since commit %d: %v, %v, %v", name, from.Commit, want, changes, found)
			}
		}
		return err
	})
}

// forkSnapshots gives up the snapshots that a takeover could not see. They are on a fork, of
// which a merge keeps the files alone.
func (w *world) forkSnapshots(before picture, m *machine) {
	reached := slices.DeleteFunc(slices.Clone(w.urls), func(url string) bool { return !m.canRead(url) })
	if len(w.snapshots) == 0 || len(reached) == len(w.urls) {
		return
	}

	seen := w.recovered(before, reached, nil).snapshots
	w.snapshots = slices.DeleteFunc(w.snapshots, func(s snapshot) bool {
		return !slices.ContainsFunc(seen, func(other snapshot) bool { return other.is(s.Snapshot) })
	})
}
