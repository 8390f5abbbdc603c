package cache

import "container/list"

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

func (l *lru[K, V]) remove(key K) (value V, found bool) {
	element, found := l.items[key]
	if !found {
		return value, false
	}

	item := l.order.Remove(element).(lruItem[K, V])
	l.size -= item.size
	delete(l.items, key)
	return item.value, true
}

// trim removes the oldest keys until the rest fit in limit, and returns them.
func (l *lru[K, V]) trim(limit int64) (removed []lruItem[K, V]) {
	for l.size > limit && len(l.items) > 0 {
		item := l.order.Back().Value.(lruItem[K, V])
		l.remove(item.key)
		removed = append(removed, item)
	}
	return removed
}
