package tree

// Watcher hears of a name or inode that changed behind a mount's back.
type Watcher func(dir uint64, name string, inode uint64)

// Watch calls w for each Announce, until stop is called.
func (t *Tree) Watch(w Watcher) (stop func()) {
	t.watching.Lock()
	defer t.watching.Unlock()
	t.watchers[&w] = struct{}{}

	return func() {
		t.watching.Lock()
		defer t.watching.Unlock()
		delete(t.watchers, &w)
	}
}

// Announce tells the mounts to drop what they have cached of a name.
func (t *Tree) Announce(dir uint64, name string, inode uint64) {
	t.watching.Lock()
	defer t.watching.Unlock()

	for w := range t.watchers {
		(*w)(dir, name, inode)
	}
}
