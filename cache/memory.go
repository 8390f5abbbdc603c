package cache

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/fmsrfs/fmsrfs/internal/buffer"
)

// Memory is a bounded cache of byte strings, in which each is fetched once
// however many readers want it at the same time.
type Memory[K comparable] struct {
	limit int64

	mu       sync.Mutex // guards the fields below
	kept     lru[K, *Fetch]
	fetching map[K]*Fetch
}

// Fetch is a value that is in memory or on its way.
type Fetch struct {
	done  chan struct{}
	data  *buffer.Buffer // nil if the fetch failed
	users atomic.Int32   // the cache is one, until it lets go
}

// NewMemory returns a cache of at most limit bytes.
func NewMemory[K comparable](limit int64) *Memory[K] {
	return &Memory[K]{limit: limit, fetching: make(map[K]*Fetch)}
}

// Claim returns the key's value, for the caller to Use or Release. If there is
// none, and nobody is fetching it, it returns nil, and the caller must call Fill.
func (m *Memory[K]) Claim(key K) *Fetch {
	m.mu.Lock()
	defer m.mu.Unlock()

	fetch, found := m.kept.get(key)
	if !found {
		fetch, found = m.fetching[key]
	}
	if !found {
		fetch = &Fetch{done: make(chan struct{})}
		m.fetching[key] = fetch
	}

	if fetch.users.Add(1); !found {
		return nil
	}
	return fetch
}

// Fill takes over a claimed value. Nil means that the fetch failed.
func (m *Memory[K]) Fill(key K, data *buffer.Buffer) {
	const entryOverhead = 256

	m.mu.Lock()
	defer m.mu.Unlock()

	fetch := m.fetching[key]
	delete(m.fetching, key)
	fetch.data = data
	close(fetch.done)

	if data != nil {
		m.kept.add(key, fetch, int64(cap(data.Bytes))+entryOverhead)
	}
	for _, item := range m.kept.trim(m.limit) {
		item.value.Release()
	}
}

// Drop forgets a value.
func (m *Memory[K]) Drop(key K) {
	m.mu.Lock()
	defer m.mu.Unlock()

	if fetch, found := m.kept.remove(key); found {
		fetch.Release()
	}
}

// Use waits for the value, lends it to use, and releases it. It is false if the
// fetch failed or ctx ended.
func (f *Fetch) Use(ctx context.Context, use func([]byte)) bool {
	defer f.Release()

	select {
	case <-f.done:
	case <-ctx.Done():
		return false
	}

	if f.data != nil {
		use(f.data.Bytes)
	}
	return f.data != nil
}

// Release gives up a claim without using the value.
func (f *Fetch) Release() {
	if f.users.Add(-1) == 0 {
		f.data.Release()
	}
}
