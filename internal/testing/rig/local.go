package rig

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/engine/inject"
)

// Local is a tree on the local disk.
type Local struct {
	Dir   string
	Files Files
	t     testing.TB
}

// NewLocal makes a tree with a small random file at each path.
func NewLocal(t testing.TB, names ...string) *Local {
	t.Helper()

	l := &Local{Dir: t.TempDir(), Files: Files{}, t: t}
	for _, name := range names {
		l.Write(name, Random(100))
	}
	return l
}

// Path returns where a name is.
func (l *Local) Path(name string) string { return filepath.Join(l.Dir, name) }

// Write gives a file new content. All files get the same time, which so tells nothing.
func (l *Local) Write(name string, data []byte) {
	l.t.Helper()

	l.Files[name] = data
	when := time.Unix(1e9, 0)
	Must(l.t, errors.Join(os.MkdirAll(filepath.Dir(l.Path(name)), 0o755), os.WriteFile(l.Path(name), data, 0o644), os.Chtimes(l.Path(name), when, when)))
}

// Remove removes a file or a tree.
func (l *Local) Remove(name string) {
	l.t.Helper()

	maps.DeleteFunc(l.Files, func(other string, _ []byte) bool { return other == name || strings.HasPrefix(other, name+"/") })
	Must(l.t, os.RemoveAll(l.Path(name)))
}

// Holds ends the test unless the tree has just these files.
func (l *Local) Holds(want Files) {
	l.t.Helper()

	got := Files{}
	Must(l.t, fs.WalkDir(os.DirFS(l.Dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			got[name], err = os.ReadFile(l.Path(name))
		}
		return err
	}))

	if !maps.EqualFunc(got, want, bytes.Equal) {
		l.t.Fatalf("the files are %q, want %q or other contents", slices.Sorted(maps.Keys(got)), slices.Sorted(maps.Keys(want)))
	}
}

// BackUpTree makes the archive's top a mirror of a local tree, and a snapshot called "n".
func (h *Home) BackUpTree(l *Local) archive.BackupResult {
	h.t.Helper()

	result, err := h.Backup(h.Ctx, l.Dir, "/", archive.BackupOptions{Name: "n"})
	Must(h.t, err)
	return result
}

// HoldsAt ends the test unless a point has just these files.
func (h *Home) HoldsAt(at archive.Point, want Files) {
	h.t.Helper()

	out := NewLocal(h.t)
	Must(h.t, Err(h.Get(h.Ctx, "/", out.Dir, archive.GetOptions{At: at})))
	out.Holds(want)
}

// Stored returns the bytes on a server.
func (h *Home) Stored(number int) int64 { return sizeOf(h.URLs[number-1]) }

// SetClock opens the home again, with a wall clock of the test's.
func (h *Home) SetClock(now func() time.Time) {
	h.t.Helper()

	hooks := inject.From(h.Ctx)
	hooks.Clock = now
	h.Ctx = inject.With(h.Ctx, hooks)
	h.Open()
}
