// Package faults makes real servers misbehave, for tests: as a wrapper of any
// Store, and as an HTTP proxy. Every fault can be switched while calls run.
package faults

import (
	"bytes"
	"context"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/fmsrfs/fmsrfs/cloudio"
)

// Store passes calls on to another Store, except as its faults say.
type Store struct {
	inner cloudio.Store

	mu      sync.Mutex // guards the rest
	before  Hook
	after   Hook
	frozen  map[string]int64 // the listing's names and sizes; nil unless it lags
	replays Snapshot
}

// Snapshot holds objects' contents by name.
type Snapshot map[string][]byte

// Wrap returns a Store without any fault yet.
func Wrap(inner cloudio.Store) *Store {
	return &Store{inner: inner}
}

// Before sets the hook that runs ahead of each operation; nil removes it. If
// the hook fails, the operation does not happen.
func (s *Store) Before(hook Hook) {
	s.mu.Lock()
	defer s.mu.Unlock()

	s.before = hook
}

// After sets the hook that runs when an operation has succeeded; nil removes
// it. If the hook fails, the operation has happened but its answer is lost.
func (s *Store) After(hook Hook) {
	s.mu.Lock()
	defer s.mu.Unlock()

	s.after = hook
}

// FreezeListings makes List show the objects of this moment until Heal,
// whatever is put or deleted meanwhile.
func (s *Store) FreezeListings(ctx context.Context) error {
	sizes, err := s.sizes(ctx, "")
	if err != nil {
		return err
	}

	s.mu.Lock()
	defer s.mu.Unlock()

	s.frozen = sizes

	return nil
}

// Snapshot reads the objects under dir, for a later Replay or RollBack.
func (s *Store) Snapshot(ctx context.Context, dir string) (Snapshot, error) {
	sizes, err := s.sizes(ctx, dir)
	if err != nil {
		return nil, err
	}

	snapshot := Snapshot{}
	for name, size := range sizes {
		snapshot[name] = make([]byte, size)
		if _, err := s.inner.Get(ctx, name, 0, snapshot[name]); err != nil {
			return nil, err
		}
	}

	return snapshot, nil
}

// Replay makes Get serve these contents under these names until Heal, although
// the objects were replaced or deleted, or never had those names.
func (s *Store) Replay(objects Snapshot) {
	s.mu.Lock()
	defer s.mu.Unlock()

	s.replays = maps.Clone(objects)
}

// RollBack really returns dir to a snapshot of it: newer objects are deleted.
func (s *Store) RollBack(ctx context.Context, dir string, snapshot Snapshot) error {
	sizes, err := s.sizes(ctx, dir)
	if err != nil {
		return err
	}

	for name := range sizes {
		if err := s.inner.Delete(ctx, name); err != nil {
			return err
		}
	}

	for name, data := range snapshot {
		if err := s.inner.Put(ctx, name, data); err != nil {
			return err
		}
	}

	return nil
}

// Heal removes every fault. Calls that already hang go on hanging.
func (s *Store) Heal() {
	s.mu.Lock()
	defer s.mu.Unlock()

	s.before, s.after, s.frozen, s.replays = nil, nil, nil, nil
}

// Create implements cloudio.Store.
func (s *Store) Create(ctx context.Context) error {
	return s.hooked(ctx, Create, "", func() error { return s.inner.Create(ctx) })
}

// Put implements cloudio.Store.
func (s *Store) Put(ctx context.Context, name string, data []byte) error {
	return s.hooked(ctx, Put, name, func() error { return s.inner.Put(ctx, name, data) })
}

// PutNew implements cloudio.ExclusiveStore. Hooks see it as a Put.
func (s *Store) PutNew(ctx context.Context, name string, data []byte) error {
	return s.hooked(ctx, Put, name, func() error { return cloudio.PutNew(ctx, s.inner, name, data) })
}

// Get implements cloudio.Store.
func (s *Store) Get(ctx context.Context, name string, offset int64, buf []byte) (n int, err error) {
	err = s.hooked(ctx, Get, name, func() error {
		s.mu.Lock()
		old, replayed := s.replays[name]
		s.mu.Unlock()

		if replayed {
			n, _ = bytes.NewReader(old).ReadAt(buf, offset) // short only at the end

			return nil
		}
		n, err = s.inner.Get(ctx, name, offset, buf)

		return err
	})
	if err != nil {
		return 0, err
	}

	return n, nil
}

// List implements cloudio.Store.
func (s *Store) List(ctx context.Context, dir string, visit func(cloudio.Object) error) error {
	return s.hooked(ctx, List, dir, func() error {
		s.mu.Lock()
		frozen := s.frozen
		s.mu.Unlock()

		if frozen == nil {
			return s.inner.List(ctx, dir, visit)
		}

		for _, name := range slices.Sorted(maps.Keys(frozen)) {
			if !strings.HasPrefix(name, dir) {
				continue
			}
			if err := visit(cloudio.Object{Name: name, Size: frozen[name]}); err != nil {
				return err
			}
		}

		return nil
	})
}

// Delete implements cloudio.Store.
func (s *Store) Delete(ctx context.Context, name string) error {
	return s.hooked(ctx, Delete, name, func() error { return s.inner.Delete(ctx, name) })
}

// Close implements cloudio.Store.
func (s *Store) Close() error { return s.inner.Close() }

func (s *Store) hooked(ctx context.Context, op Op, name string, call func() error) error {
	if err := s.run(ctx, &s.before, op, name); err != nil {
		return err
	}
	if err := call(); err != nil {
		return err
	}

	return s.run(ctx, &s.after, op, name)
}

func (s *Store) run(ctx context.Context, field *Hook, op Op, name string) error {
	s.mu.Lock()
	hook := *field
	s.mu.Unlock()

	if hook == nil {
		return nil
	}

	return hook(ctx, op, name)
}

func (s *Store) sizes(ctx context.Context, dir string) (map[string]int64, error) {
	sizes := map[string]int64{}

	err := s.inner.List(ctx, dir, func(object cloudio.Object) error {
		sizes[object.Name] = object.Size

		return nil
	})

	return sizes, err
}
