package rig

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"sync/atomic"
	"syscall"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

var seeds atomic.Uint64

// Random returns bytes that no other call returns.
func Random(size int) []byte { return testenv.Bytes(seeds.Add(1), size) }

// Name returns where a path is, and makes the directories above it.
func (h *Home) Name(name string) tree.Name {
	h.t.Helper()
	parts, dir := tree.Split(name), uint64(tree.Root)

	for _, part := range parts[:len(parts)-1] {
		n, err := h.Tree.Lookup(dir, part)
		if errors.Is(err, fs.ErrNotExist) {
			n, err = h.Tree.Create(dir, part, tree.Spec{Mode: syscall.S_IFDIR | 0o755})
		}
		Must(h.t, err)
		dir = n.Number
	}
	return tree.Name{Dir: dir, Name: parts[len(parts)-1]}
}

// Append adds to a file, which it makes if need be, and returns data.
func (h *Home) Append(name string, data []byte) []byte {
	h.t.Helper()
	at := h.Name(name)

	n, err := h.Tree.Lookup(at.Dir, at.Name)
	if errors.Is(err, fs.ErrNotExist) {
		n, err = h.Tree.Create(at.Dir, at.Name, tree.Spec{Mode: syscall.S_IFREG | 0o644})
	}
	Must(h.t, err)

	file, err := h.Tree.Open(n.Number)
	Must(h.t, err)
	Must(h.t, errors.Join(file.WriteAt(h.Ctx, data, n.Size), file.Flush(h.Ctx), file.Close(h.Ctx)))
	return data
}

// Store makes a new random file, and returns its content.
func (h *Home) Store(name string, size int) []byte { h.t.Helper(); return h.Append(name, Random(size)) }

// Remove removes files and empty directories.
func (h *Home) Remove(names ...string) {
	h.t.Helper()

	for _, name := range names {
		at := h.Name(name)
		n, err := h.Tree.Lookup(at.Dir, at.Name)
		Must(h.t, err)

		remove := h.Tree.Unlink
		if n.IsDir() {
			remove = h.Tree.Rmdir
		}
		Must(h.t, errors.Join(remove(at.Dir, at.Name), h.Tree.Forget(n.Number)))
	}
}

// Rename renames a file or a directory.
func (h *Home) Rename(from, to string) {
	h.t.Helper()
	Must(h.t, h.Tree.Rename(h.Name(from), h.Name(to), tree.RenameNoReplace))
}

// Read returns a file's content.
func (h *Home) Read(name string) ([]byte, error) {
	n, err := h.Tree.Resolve(name)
	if err != nil {
		return nil, err
	}
	file, err := h.Tree.Open(n.Number)
	if err != nil {
		return nil, err
	}

	data := make([]byte, n.Size)
	count, err := file.ReadAt(h.Ctx, data, 0)
	return data[:count], errors.Join(err, file.Close(h.Ctx))
}

// Files are contents by path.
type Files map[string][]byte

// Holds ends the test unless the tree has just these files.
func (h *Home) Holds(want Files) {
	h.t.Helper()

	if got, names := h.list(""), slices.Sorted(maps.Keys(want)); !slices.Equal(slices.Sorted(slices.Values(got)), names) {
		h.t.Fatalf("the files are %q, want %q", got, names)
	}
	for name, data := range want {
		if got, err := h.Read(name); err != nil || !bytes.Equal(got, data) {
			h.t.Fatalf("%s has %d other bytes, with error %v", name, len(got), err)
		}
	}
}

func (h *Home) list(dir string) (names []string) {
	Must(h.t, h.List(h.Ctx, "/"+dir, archive.ListOptions{}, func(e archive.Entry) error {
		if name := path.Join(dir, e.Name); e.Mode.IsDir() {
			names = append(names, h.list(name)...)
		} else {
			names = append(names, name)
		}
		return nil
	}))
	return names
}

// Spoil closes the home, and flips a bit of its spool: in the first file that matches a
// pattern and holds a text, just after where that starts.
func (h *Home) Spoil(pattern, text string) {
	h.t.Helper()
	h.Stop()

	files, _ := filepath.Glob(filepath.Join(h.Dir, "spool", pattern)) // none fails below
	for _, file := range files {
		data, err := os.ReadFile(file)
		Must(h.t, err)

		if i := bytes.Index(data, []byte(text)); i >= 0 && len(data) > i+3 {
			data[i+3] ^= 1
			Must(h.t, os.WriteFile(file, data, 0o600))
			return
		}
	}
	h.t.Fatalf("no %s holds %q", pattern, text)
}
