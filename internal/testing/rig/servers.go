package rig

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
)

// servers is the troubles of the places, which all homes of an archive share.
type servers struct {
	mu     sync.Mutex
	hooks  map[string]faults.Hook
	quotas map[string]int64
}

func newServers() *servers {
	return &servers{hooks: make(map[string]faults.Hook), quotas: make(map[string]int64)}
}

func (s *servers) dial(_ int, url string, o dial.Options) (*dial.Connection, error) {
	connection, err := dial.Open(url, o)
	if err != nil {
		return nil, err
	}

	store := faults.Wrap(limited{connection.Store, s, connection.URL})
	store.Before(func(ctx context.Context, op faults.Op, name string) error {
		s.mu.Lock()
		hook := s.hooks[connection.URL]
		s.mu.Unlock()

		if hook == nil {
			return nil
		}
		return hook(ctx, op, name)
	})

	connection.Store = store
	return connection, nil
}

// limited is a directory with a quota.
type limited struct {
	cloudio.Store
	servers *servers
	dir     string
}

func (l limited) admit(size int, put func() error) error {
	l.servers.mu.Lock()
	quota := l.servers.quotas[l.dir]
	l.servers.mu.Unlock()

	if quota > 0 && sizeOf(l.dir)+int64(size) > quota {
		return cloudio.ErrFull
	}
	return put()
}

func (l limited) Put(ctx context.Context, name string, data []byte) error {
	return l.admit(len(data), func() error { return l.Store.Put(ctx, name, data) })
}

func (l limited) PutNew(ctx context.Context, name string, data []byte) error {
	return l.admit(len(data), func() error { return cloudio.PutNew(ctx, l.Store, name, data) })
}

func sizeOf(dir string) (total int64) {
	_ = filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error { // what has just gone takes no room
		if err == nil && !info.IsDir() {
			total += info.Size()
		}
		return nil
	})
	return total
}

// Trouble puts a hook before each request to some servers; nil removes it.
func (h *Home) Trouble(hook faults.Hook, numbers ...int) {
	h.servers.mu.Lock()
	defer h.servers.mu.Unlock()

	for _, number := range numbers {
		h.servers.hooks[h.URLs[number-1]] = hook
	}
}

// Away makes some servers unreachable until Back.
func (h *Home) Away(numbers ...int) { h.Trouble(faults.Fail(faults.ErrInjected), numbers...) }

// Back ends all troubles but quotas.
func (h *Home) Back() {
	h.servers.mu.Lock()
	defer h.servers.mu.Unlock()
	clear(h.servers.hooks)
}

// Fill leaves no room on any server.
func (h *Home) Fill() {
	h.servers.mu.Lock()
	defer h.servers.mu.Unlock()

	for _, url := range h.URLs {
		h.servers.quotas[url] = sizeOf(url)
	}
}

// Objects returns the paths of a server's objects that match a pattern.
func (h *Home) Objects(number int, pattern string) []string {
	paths, err := filepath.Glob(filepath.Join(h.URLs[number-1], pattern))
	Must(h.t, err)
	return paths
}

// Erase removes what matches a pattern from some servers, and fails if nothing does.
func (h *Home) Erase(pattern string, numbers ...int) {
	h.t.Helper()

	for _, number := range numbers {
		paths := h.Objects(number, pattern)
		if len(paths) == 0 {
			h.t.Fatalf("server %d has no %s", number, pattern)
		}
		for _, path := range paths {
			Must(h.t, os.RemoveAll(path))
		}
	}
}

// BackUp copies a server, and returns what puts that copy back in its place.
func (h *Home) BackUp(number int) (restore func()) {
	h.t.Helper()
	dir, backup := h.URLs[number-1], h.t.TempDir()
	Must(h.t, os.CopyFS(backup, os.DirFS(dir)))

	return func() {
		h.t.Helper()
		Must(h.t, errors.Join(os.RemoveAll(dir), os.CopyFS(dir, os.DirFS(backup))))
	}
}
