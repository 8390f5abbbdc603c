package tree

import (
	"maps"
	"slices"
	"sync"
)

// openFiles knows which inodes are in use.
type openFiles struct {
	mu   sync.Mutex
	open map[uint64]*File
	// orphans may have rows to remove. The value says that Forget was called.
	orphans map[uint64]bool
}

func newOpenFiles() *openFiles {
	return &openFiles{open: make(map[uint64]*File), orphans: make(map[uint64]bool)}
}

func (o *openFiles) acquire(t *Tree, number uint64) *File {
	o.mu.Lock()
	defer o.mu.Unlock()

	f := o.open[number]
	if f == nil {
		f = &File{tree: t, number: number}
		o.open[number] = f
	}
	f.refs++
	return f
}

// acquireAll returns every open file. The caller releases them.
func (o *openFiles) acquireAll() []*File {
	o.mu.Lock()
	defer o.mu.Unlock()

	for _, f := range o.open {
		f.refs++
	}
	return slices.Collect(maps.Values(o.open))
}

func (o *openFiles) isOpen(number uint64) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.open[number] != nil
}

func (o *openFiles) unflushed(number uint64) *unflushed {
	o.mu.Lock()
	defer o.mu.Unlock()

	if f := o.open[number]; f != nil {
		return f.unflushed.Load()
	}
	return nil
}

func (o *openFiles) addOrphan(number uint64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.orphans[number] = false
}

// forget reports whether the inode is an orphan that nobody has open.
func (o *openFiles) forget(number uint64) bool {
	o.mu.Lock()
	defer o.mu.Unlock()

	if _, orphan := o.orphans[number]; !orphan {
		return false
	}
	if o.open[number] != nil {
		o.orphans[number] = true
		return false
	}

	delete(o.orphans, number)
	return true
}
