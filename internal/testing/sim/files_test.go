package sim

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// The user's files are few, so that steps meet.
var names = []string{"a", "b", "c", "d", "e"}

func nameOf(choice int) string { return names[choice%len(names)] }

func work() []operation {
	return []operation{
		{"write", 5, func(w *world, m *machine, s step) { w.write(m, nameOf(s.A), w.random(s.B)) }},
		{"write-again", 1, func(w *world, m *machine, s step) { w.again(m, s, w.write) }},
		{"put", 2, func(w *world, m *machine, s step) { w.put(m, nameOf(s.A), w.random(s.B)) }},
		{"put-again", 1, func(w *world, m *machine, s step) { w.again(m, s, w.put) }},
		{"patch", 1, (*world).patch},
		{"rename", 1, (*world).rename},
		{"remove", 2, (*world).remove},
		{"read", 2, func(w *world, m *machine, _ step) { w.readAll(m) }},
		{"get", 1, (*world).get},
	}
}

func withFile(ctx context.Context, a *archive.Archive, name string, use func(*tree.File, tree.Node) error) error {
	files, err := treeOf(ctx, a)
	if err != nil {
		return err
	}
	n, err := files.Resolve(name)
	if err != nil {
		return err
	}

	file, err := files.Open(n.Number)
	if err != nil {
		return err
	}
	return errors.Join(use(file, n), file.Close(ctx))
}

func readFile(ctx context.Context, a *archive.Archive, name string) (data []byte, err error) {
	err = withFile(ctx, a, name, func(file *tree.File, n tree.Node) error {
		data = make([]byte, n.Size)
		count, err := file.ReadAt(ctx, data, 0)
		data = data[:count]
		return err
	})
	return data, err
}

func writeAt(ctx context.Context, a *archive.Archive, name string, data []byte, offset int) error {
	return withFile(ctx, a, name, func(file *tree.File, _ tree.Node) error {
		if err := file.WriteAt(ctx, data, int64(offset)); err != nil {
			return err
		}
		return file.Flush(ctx)
	})
}

// overwrite does what `cp` does in a mount.
func overwrite(ctx context.Context, a *archive.Archive, name string, data []byte) error {
	files, err := treeOf(ctx, a)
	if err != nil {
		return err
	}

	n, err := files.Lookup(tree.Root, name)
	if errors.Is(err, fs.ErrNotExist) {
		_, err = files.Create(tree.Root, name, tree.Spec{Mode: syscall.S_IFREG | 0o644})
	} else if err == nil {
		_, err = files.SetAttrs(ctx, n.Number, tree.Attrs{Size: new(int64(0))})
	}
	if err != nil {
		return err
	}
	return writeAt(ctx, a, name, data, 0)
}

func eachFile(ctx context.Context, a *archive.Archive, dir string, visit func(name string)) error {
	var entries []archive.Entry
	err := a.List(ctx, "/"+dir, archive.ListOptions{}, func(e archive.Entry) error {
		entries = append(entries, e)
		return nil
	})

	for _, e := range entries {
		if name := path.Join(dir, e.Name); e.Mode.IsDir() {
			err = errors.Join(err, eachFile(ctx, a, name, visit))
		} else {
			visit(name)
		}
	}
	return err
}

// change gives a name other content, or none. The model learns of it if the change returns.
func (w *world) change(m *machine, what, name string, c *content, do func(context.Context, *archive.Archive) error) error {
	if m.open() != nil || m.archive.ReadOnly() {
		return archive.ErrReadOnly
	}

	if w.release(m, name); c != nil {
		c.names[name] = true
	}

	err := m.do(fmt.Sprintf("%s %s (%v)", what, name, c), do)
	if err == nil || errors.Is(err, archive.ErrDegraded) {
		m.learn(name, c)
	}
	return err
}

func (m *machine) learn(name string, c *content) {
	if m.expected[name] = c; c != nil {
		// What was given up is owed only by the home that stores it anew.
		for _, other := range m.w.homes {
			if c.released {
				delete(other.owed, c)
			}
		}
		c.promised, c.stored = c.promised && !c.released, c.stored && !c.released
		m.owed[c], c.released = true, false
	}
}

func (w *world) write(m *machine, name string, c *content) {
	c.growing = true
	_ = w.change(m, "write", name, c, func(ctx context.Context, a *archive.Archive) error { return overwrite(ctx, a, name, c.data) })
}

func (w *world) put(m *machine, name string, c *content) {
	source := w.newDir()
	w.must(os.WriteFile(source, c.data, 0o600))

	err := w.change(m, "put", name, c, func(ctx context.Context, a *archive.Archive) error {
		_, err := a.Put(ctx, source, name, archive.PutOptions{})
		return err
	})
	if m.noteStored(err); err == nil {
		w.vouched(m)
	} else if errors.Is(err, archive.ErrDegraded) && len(w.harmed) > 0 && !w.rotten && !w.contested && !w.inTrouble() {
		if f := w.recovered(w.picture(), w.urls, nil); f.err == nil && !f.has(c) {
			w.fail("a degraded write is stored", "%s is not, and unreadable are %v", name, f.unreadable)
		}
	}
}

// again stores what some file has had, so that the engine can lean on blobs that it knows.
func (w *world) again(m *machine, s step, store func(*machine, string, *content)) {
	if name := nameOf(s.A); m.expected[name] != nil && s.C%2 == 0 {
		store(m, name, m.expected[name])
	} else if len(w.contents) > 0 {
		store(m, name, w.contents[s.B%len(w.contents)])
	}
}

func (w *world) patch(m *machine, s step) {
	name := nameOf(s.A)
	old := m.expected[name]
	if old == nil || w.contested {
		return
	}

	c, offset := w.newContent(bytes.Clone(old.data)), (len(old.data)-8)*s.B/60
	binary.BigEndian.PutUint64(c.data[offset:], uint64(c.id))
	_ = w.change(m, "patch", name, c, func(ctx context.Context, a *archive.Archive) error {
		return writeAt(ctx, a, name, c.data[offset:offset+8], offset)
	})
}

func (w *world) rename(m *machine, s step) {
	from, to := nameOf(s.A), nameOf(s.B)
	c := m.expected[from]
	if c == nil || from == to {
		return
	}

	delete(m.expected, from)
	err := w.change(m, "rename "+from+" to", to, c, func(ctx context.Context, a *archive.Archive) error {
		return unlinking(ctx, a, to, func(files *tree.Tree) error {
			return files.Rename(tree.Name{Dir: tree.Root, Name: from}, tree.Name{Dir: tree.Root, Name: to}, 0)
		})
	})
	if err == nil {
		m.expected[from] = nil
	}
}

func (w *world) remove(m *machine, s step) {
	name := nameOf(s.A)

	_ = w.change(m, "remove", name, nil, func(ctx context.Context, a *archive.Archive) error {
		if s.C%3 == 0 {
			_, err := a.Remove(ctx, []string{name}, archive.RemoveOptions{})
			return err
		}

		return unlinking(ctx, a, name, func(files *tree.Tree) error { return files.Unlink(tree.Root, name) })
	})
}

// unlinking forgets the file that loses its name, as the kernel would.
func unlinking(ctx context.Context, a *archive.Archive, name string, change func(*tree.Tree) error) error {
	files, err := treeOf(ctx, a)
	if err != nil {
		return err
	}

	n, missing := files.Lookup(tree.Root, name)
	if err := change(files); err != nil || missing != nil {
		return err
	}
	return files.Forget(n.Number)
}

// readAll reads past the cache. A read may fail, but only with a reason.
func (w *world) readAll(m *machine) {
	m.close()
	w.must(os.RemoveAll(filepath.Join(m.dir, "cache")))

	_ = m.do("read", func(ctx context.Context, a *archive.Archive) error {
		var failures error

		for _, name := range names {
			data, err := readFile(ctx, a, name)
			if err != nil && !errors.Is(err, fs.ErrNotExist) {
				failures = errors.Join(failures, err)
				continue
			}

			var got *content
			if err == nil {
				got = w.identify(name, data)
			}
			if want, certain := m.expected[name]; certain && got != want && !w.contested {
				w.fail("a home shows what was written in it", "%s is %v, not %v", name, got, want)
			}
		}

		if failures != nil && ctx.Err() == nil && w.calm() {
			w.fail("whole servers can be read", "%v", failures)
		}
		return failures
	})
}

// get copies all files out, and may rewrite one while it does.
func (w *world) get(m *machine, s step) {
	m.close()
	w.must(os.RemoveAll(filepath.Join(m.dir, "cache")))
	if m.open() != nil {
		return
	}

	var rewriting sync.WaitGroup
	if a, name, c := m.archive, nameOf(s.A), w.random(s.B%2); s.C%2 == 0 && !a.ReadOnly() {
		w.release(m, name)
		c.names[name], c.growing = true, true

		m.edit(func() {
			m.onShard = func() {
				rewriting.Go(func() { _ = overwrite(m.ctx, a, name, c.data) })
				time.Sleep(time.Millisecond)
			}
		})
	}

	dest := w.newDir()
	_ = m.do("get", func(ctx context.Context, a *archive.Archive) error {
		_, err := a.Get(ctx, "/", dest, archive.GetOptions{})
		if err == nil && s.C%4 == 1 { // over what is there
			_, err = a.Get(ctx, "/", dest, archive.GetOptions{})
		}
		m.edit(func() { m.onShard = nil })
		rewriting.Wait()
		return err
	})

	for _, name := range names {
		if data, err := os.ReadFile(filepath.Join(dest, name)); err == nil {
			w.identify(name, data)
		}
	}
}
