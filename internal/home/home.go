// Package home is the directory of an archive's local state: where its parts lie, who
// may have it open, and how the index and the spool are brought up after a stop. It knows
// no server.
package home

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"

	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/home/keyfile"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
)

// Dir is a home's absolute path.
type Dir string

// At returns the home in a directory.
func At(dir string) (Dir, error) {
	abs, err := filepath.Abs(dir)
	return Dir(abs), err
}

// Path returns the path of a name in the home.
func (h Dir) Path(name string) string { return filepath.Join(string(h), name) }

// Config returns the path of config.toml.
func (h Dir) Config() string { return h.Path(config.FileName) }

// Key returns the path of the recovery key.
func (h Dir) Key() string { return h.Path("key") }

// Index returns the directory of the index.
func (h Dir) Index() string { return h.Path("index") }

// NewIndex returns where a recovery builds the next index.
func (h Dir) NewIndex() string { return h.Path("index.new") }

// Spool returns the directory of the spool.
func (h Dir) Spool() string { return h.Path("spool") }

// Cache returns the directory of the read cache.
func (h Dir) Cache() string { return h.Path("cache") }

// TrialServers returns the directory that holds a trial archive's servers.
func (h Dir) TrialServers() string { return h.Path("servers") }

// Parts returns what the home keeps, replaces or deletes as it sees fit.
func (h Dir) Parts() []string {
	return []string{h.Config(), h.Key(), h.rotationFile(), h.Index(), local.SumsOf(h.Index()), h.NewIndex(), h.Spool(), h.Cache()}
}

// HoldsArchive reports whether the home has been set up.
func (h Dir) HoldsArchive() bool { return Present(h.Config()) }

// Present is false only for a path that surely does not exist.
func Present(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, os.ErrNotExist) && !errors.Is(err, syscall.ENOTDIR)
}

// Lock keeps other processes out until the file is closed.
func (h Dir) Lock() (*os.File, error) {
	if err := h.CheckOwner(); err != nil {
		return nil, err
	}

	dir, err := os.Open(string(h))
	if err != nil {
		return nil, err
	}

	err = syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		err = fmt.Errorf("%s: %w", h, errkind.ErrBusy)
	} else if err != nil {
		err = fmt.Errorf("cannot lock %s: %w; a home needs a local disk", h, err)
	}
	if err != nil {
		return nil, errors.Join(err, dir.Close())
	}
	return dir, nil
}

// CheckOwner refuses root in another user's home. Even a command that only looks
// writes files there, which the owner could not open afterwards.
func (h Dir) CheckOwner() error {
	if os.Geteuid() != 0 {
		return nil
	}

	for _, path := range []string{h.Spool(), h.Index(), h.Key()} {
		var stat syscall.Stat_t
		if syscall.Stat(path, &stat) != nil {
			continue
		}
		if stat.Uid == 0 {
			return nil
		}
		return fmt.Errorf("%s belongs to user %d, whom files written by root would lock out; run the command as that user, with `sudo -u '#%d'`",
			h, stat.Uid, stat.Uid)
	}
	return nil
}

// CheckUsable refuses a directory that is no home yet, if making it one would destroy
// or lock away what is another's.
func (h Dir) CheckUsable() error {
	if err := h.CheckOwner(); err != nil || h.HoldsArchive() {
		return err
	}
	if info, err := os.Stat(string(h)); err == nil && info.Mode()&os.ModeSticky != 0 {
		return errkind.Invalidf("%s is shared by all users, and a home is private; give a directory of its own as --home", h)
	}

	// Another command may be making the home just now. So a path must be there both
	// before and after it fails to be ours.
	for _, path := range []string{h.Index(), h.NewIndex(), h.Key()} {
		if Present(path) && !h.recognises(path) && Present(path) {
			return errkind.Invalidf("%s is not from fmsrfs, and would be replaced; move it away, or give another --home", path)
		}
	}
	return nil
}

func (h Dir) recognises(path string) bool {
	if path != h.Key() {
		return local.IsIndex(path)
	}

	_, err := ReadKey(path)
	return err == nil
}

// CheckServer refuses a server that would hold the key, or lie where the home deletes things.
func (h Dir) CheckServer(url string) error {
	for _, own := range h.Parts() {
		if dial.Overlap(url, own) {
			return errkind.Invalidf("server %s overlaps %s, which belongs to the home; choose another place", url, own)
		}
	}
	return nil
}

// Create makes the directory private, and locks it.
func (h Dir) Create() (*os.File, error) {
	if err := os.MkdirAll(string(h), 0o700); err != nil {
		return nil, err
	}
	if err := os.Chmod(string(h), 0o700); err != nil {
		return nil, err
	}
	return h.Lock()
}

// MakeFolders makes those of the spool and the read cache.
func (h Dir) MakeFolders() error {
	return errors.Join(os.MkdirAll(h.Spool(), 0o700), os.MkdirAll(h.Cache(), 0o700))
}

// ReadKey reads a recovery key from a file.
func ReadKey(path string) (integrity.MasterKey, error) {
	key, err := keyfile.Read(path)
	return integrity.MasterKey(key), err
}
