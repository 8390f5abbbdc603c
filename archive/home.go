package archive

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/home/keyfile"
)

// homeVersion changes when an older program could misread a home.
const homeVersion = 1

// home is the directory of an archive's local state.
type home string

func (h home) path(name string) string { return filepath.Join(string(h), name) }
func (h home) config() string          { return h.path(config.FileName) }
func (h home) key() string             { return h.path("key") }
func (h home) index() string           { return h.path("index") }
func (h home) newIndex() string        { return h.path("index.new") }
func (h home) spool() string           { return h.path("spool") }
func (h home) cache() string           { return h.path("cache") }

// parts returns what the home keeps, replaces or deletes as it sees fit.
func (h home) parts() []string {
	return []string{h.config(), h.key(), h.index(), h.newIndex(), h.spool(), h.cache()}
}

func homeAt(dir string) (home, error) {
	abs, err := filepath.Abs(dir)
	return home(abs), err
}

// Exists reports whether a home holds an archive.
func Exists(dir string) bool { return present(home(dir).config()) }

func present(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, os.ErrNotExist) && !errors.Is(err, syscall.ENOTDIR)
}

// lock keeps other processes out until the file is closed.
func (h home) lock() (*os.File, error) {
	dir, err := os.Open(string(h))
	if err != nil {
		return nil, err
	}

	err = syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		err = fmt.Errorf("%s: %w", h, ErrBusy)
	}
	if err != nil {
		return nil, errors.Join(err, dir.Close())
	}
	return dir, nil
}

// usable refuses a directory that is no home yet, if making it one would destroy
// or lock away what is another's.
func (h home) usable() error {
	if Exists(string(h)) {
		return nil
	}
	if info, err := os.Stat(string(h)); err == nil && info.Mode()&os.ModeSticky != 0 {
		return invalid("%s is shared by all users, and a home is private; give a directory of its own as --home", h)
	}

	// Another command may be making the home just now. So a path must be there both
	// before and after it fails to be ours.
	for _, path := range []string{h.index(), h.newIndex(), h.key()} {
		if present(path) && !h.recognises(path) && present(path) {
			return invalid("%s is not from fmsrfs, and would be replaced; move it away, or give another --home", path)
		}
	}
	return nil
}

func (h home) recognises(path string) bool {
	if path != h.key() {
		return cache.IsIndex(path)
	}

	_, err := readKey(path)
	return err == nil
}

func (h home) create() (*os.File, error) {
	if err := os.MkdirAll(string(h), 0o700); err != nil {
		return nil, err
	}
	if err := os.Chmod(string(h), 0o700); err != nil {
		return nil, err
	}
	return h.lock()
}

func (h home) makeFolders() error {
	return errors.Join(os.MkdirAll(h.spool(), 0o700), os.MkdirAll(h.cache(), 0o700))
}

func readKey(path string) (integrity.MasterKey, error) {
	key, err := keyfile.Read(path)
	return integrity.MasterKey(key), err
}

// identity is what a home knows about its part in the archive. It is written
// last, so an index without it is unfinished.
type identity struct {
	Version int            `json:"version"`
	Archive string         `json:"archive"`
	Shape   catalog.Shape  `json:"shape"`
	Writer  catalog.Writer `json:"writer"` // zero for a follower

	Superseded bool `json:"superseded,omitempty"`
	Gaps       bool `json:"gaps,omitempty"` // parts of the catalog were lost
}

func (id identity) follows() bool { return id.Writer == catalog.Writer{} }

// note is a single note in the index.
type note[T any] struct{ notes cache.Notes[T] }

func noteOf[T any](index *cache.Index, name string) note[T] {
	return note[T]{cache.NotesOf[T](index, name)}
}

func (n note[T]) get() (T, error)   { return n.notes.Get("") }
func (n note[T]) set(value T) error { return n.notes.Set("", value) }

func identityNote(index *cache.Index) note[identity] { return noteOf[identity](index, "identity") }

// sentNote holds the number of the last commit that the servers have taken.
func sentNote(index *cache.Index) note[uint64] { return noteOf[uint64](index, "sent") }
