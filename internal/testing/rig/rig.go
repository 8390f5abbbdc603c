// Package rig gives the tests of each package a real archive on local directories, with
// the accidents that a user can have. It needs neither root nor a service.
package rig

import (
	"cmp"
	"context"
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/engine/inject"
	"github.com/fmsrfs/fmsrfs/internal/engine/inside"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// SegmentSize is small, so that a little data makes several.
const SegmentSize = 64 << 10

// Home is an open archive.
type Home struct {
	*archive.Archive
	Tree *tree.Tree
	Dir  string
	URLs []string
	Ctx  context.Context

	t       testing.TB
	servers *servers
}

// New creates an archive on four servers, of which two are needed.
func New(t testing.TB) *Home { t.Helper(); return NewWith(t, 4, archive.InitOptions{}) }

// NewWith creates an archive on some servers.
func NewWith(t testing.TB, count int, o archive.InitOptions) *Home {
	t.Helper()

	root := t.TempDir()
	for i := range count {
		o.URLs = append(o.URLs, filepath.Join(root, strconv.Itoa(i+1)))
	}

	h := &Home{Dir: filepath.Join(root, "home"), URLs: o.URLs, t: t, servers: newServers()}
	h.Ctx = inject.With(t.Context(), inject.Hooks{SegmentSize: SegmentSize, Dial: h.servers.dial})

	_, err := archive.Init(h.Ctx, h.Dir, o)
	Must(t, err)
	h.Open()
	return h
}

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// WantError ends the test unless an error is of a kind, and has some words.
func WantError(t testing.TB, err, kind error, words ...string) {
	t.Helper()
	if err == nil || (kind != nil && !errors.Is(err, kind)) {
		t.Fatalf("got error %v, want %v", err, cmp.Or(kind, errors.New("one")))
	}

	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Fatalf("%q is not in the error: %v", word, err)
		}
	}
}

// Err drops a call's result.
func Err[T any](_ T, err error) error { return err }

// Open opens the home, after closing it if need be.
func (h *Home) Open() {
	h.t.Helper()
	h.Stop()

	a, err := archive.Open(h.Ctx, h.Dir, archive.Options{})
	Must(h.t, err)
	h.t.Cleanup(func() { _ = a.Close() })

	h.Archive = a
	h.Tree, err = inside.Of(a).TreeAt(h.Ctx, inside.Point{})
	Must(h.t, err)
}

// Stop closes the home.
func (h *Home) Stop() {
	h.t.Helper()
	if h.Archive != nil {
		Must(h.t, h.Close())
	}
}

// Beside returns a home of the same servers that does not exist yet.
func (h *Home) Beside() *Home {
	return &Home{Dir: filepath.Join(h.t.TempDir(), "home"), URLs: h.URLs, Ctx: h.Ctx, t: h.t, servers: h.servers}
}

// Key returns the path of the recovery key.
func (h *Home) Key() string { return filepath.Join(h.Dir, "key") }

// Recovered opens a new home, built from the present servers unless o names others.
func (h *Home) Recovered(o archive.RecoverOptions) *Home {
	h.t.Helper()
	if o.KeyFile = h.Key(); o.URLs == nil {
		o.URLs = h.URLs
	}

	other := h.Beside()
	Must(h.t, Err(archive.Recover(h.Ctx, other.Dir, o)))
	other.Open()
	return other
}

// Follower shows what the servers have.
func (h *Home) Follower() *Home {
	h.t.Helper()
	return h.Recovered(archive.RecoverOptions{ReadOnly: true})
}

// RecoverHere runs recover in this home.
func (h *Home) RecoverHere() {
	h.t.Helper()
	h.Stop()
	Must(h.t, Err(archive.Recover(h.Ctx, h.Dir, archive.RecoverOptions{})))
	h.Open()
}

// Clone copies the home, as a backup would. The copy is closed.
func (h *Home) Clone() *Home {
	h.t.Helper()
	h.Stop()
	defer h.Open()
	return h.CloneRunning()
}

// CloneRunning copies the home while it is open, and so while a batch may be. The copy is closed.
func (h *Home) CloneRunning() *Home {
	h.t.Helper()
	other := h.Beside()

	Must(h.t, os.CopyFS(other.Dir, os.DirFS(h.Dir)))
	Must(h.t, errors.Join(os.Chmod(other.Dir, 0o700), os.Chmod(other.Key(), 0o600), os.Chmod(filepath.Join(other.Dir, "config.toml"), 0o600)))
	return other
}

// Synced ends the test unless a sync succeeds.
func (h *Home) Synced() { h.t.Helper(); Must(h.t, h.TrySync()) }

// TrySync syncs.
func (h *Home) TrySync() error { return Err(h.Sync(h.Ctx)) }

// State returns the status, with the servers asked.
func (h *Home) State() archive.Status {
	h.t.Helper()
	status, err := h.Status(h.Ctx, archive.StatusOptions{Probe: true})
	Must(h.t, err)
	return status
}

// Rebuild repairs some servers in place.
func (h *Home) Rebuild(numbers ...int) error {
	var o archive.RepairOptions
	for _, number := range numbers {
		o.Servers = append(o.Servers, archive.RepairTarget{Server: number})
	}
	return Err(h.Repair(h.Ctx, o))
}

// Move takes some servers to new directories. URLs follows those that have moved.
func (h *Home) Move(force bool, numbers ...int) error {
	h.t.Helper()

	o := archive.RepairOptions{Force: force}
	for _, number := range numbers {
		o.Servers = append(o.Servers, archive.RepairTarget{Server: number, To: h.t.TempDir()})
	}
	err := Err(h.Repair(h.Ctx, o))

	h.URLs = nil
	for _, server := range h.State().Servers {
		h.URLs = append(h.URLs, server.URL)
	}
	return err
}
