package cache

import (
	"container/list"
	"context"
	"sync"
)

// lru keeps keys in order of use, with their total size. It has no lock.
type lru[K comparable, V any] struct {
	order list.List // of lruItem, the most recent first
	items map[K]*list.Element
	size  int64
}

type lruItem[K comparable, V any] struct {
	key   K
	value V
	size  int64
}

func (l *lru[K, V]) get(key K) (value V, found bool) {
	element, found := l.items[key]
	if !found {
		return value, false
	}

	l.order.MoveToFront(element)
	return element.Value.(lruItem[K, V]).value, true
}

func (l *lru[K, V]) add(key K, value V, size int64) {
	if l.items == nil {
		l.items = make(map[K]*list.Element)
	}

	l.remove(key)
	l.items[key] = l.order.PushFront(lruItem[K, V]{key, value, size})
	l.size += size
}

func (l *lru[K, V]) remove(key K) {
	if element, found := l.items[key]; found {
		l.size -= l.order.Remove(element).(lruItem[K, V]).size
		delete(l.items, key)
	}
}

// trim removes the oldest keys until the rest fit in limit, and returns them.
func (l *lru[K, V]) trim(limit int64) (removed []K) {
	for l.size > limit && len(l.items) > 0 {
		key := l.order.Back().Value.(lruItem[K, V]).key
		l.remove(key)
		removed = append(removed, key)
	}
	return removed
}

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
	done chan struct{}
	data []byte
}

// NewMemory returns a cache of at most limit bytes.
func NewMemory[K comparable](limit int64) *Memory[K] {
	return &Memory[K]{limit: limit, fetching: make(map[K]*Fetch)}
}

// Claim returns the key's value. If mine is set, nobody else is fetching it, and
// the caller must call Fill.
func (m *Memory[K]) Claim(key K) (fetch *Fetch, mine bool) {
	m.mu.Lock()
	defer m.mu.Unlock()

	if fetch, found := m.kept.get(key); found {
		return fetch, false
	}
	if fetch, found := m.fetching[key]; found {
		return fetch, false
	}

	m.fetching[key] = &Fetch{done: make(chan struct{})}
	return m.fetching[key], true
}

// Fill hands a claimed value to those who wait, and keeps it if asked to. Nil
// data means that the fetch failed.
func (m *Memory[K]) Fill(key K, data []byte, keep bool) {
	const entryOverhead = 256

	m.mu.Lock()
	defer m.mu.Unlock()

	fetch := m.fetching[key]
	delete(m.fetching, key)
	fetch.data = data
	close(fetch.done)

	if keep && data != nil {
		m.kept.add(key, fetch, int64(cap(data))+entryOverhead)
		m.kept.trim(m.limit)
	}
}

// Drop forgets a value.
func (m *Memory[K]) Drop(key K) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.kept.remove(key)
}

// Wait returns the value, which the caller must not change. It is nil if the
// fetch failed or ctx ended.
func (f *Fetch) Wait(ctx context.Context) []byte {
	select {
	case <-f.done:
		return f.data
	case <-ctx.Done():
		return nil
	}
}
