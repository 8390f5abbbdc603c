// Package volume is the home's disk: the files that the spool keeps on it, and the rationing
// of its free space.
package volume

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// Disk is the directory that holds the spool. Every operation of the spool goes
// through it, so that tests can fail each one and drop what was not synced.
type Disk interface {
	// Open opens a file for reading and writing; with create, as an empty one.
	Open(name string, create bool) (File, error)
	Rename(from, to string) error
	Remove(name string) error
	List() ([]string, error)
	// Sync makes the directory's names durable.
	Sync() error
}

// File is a file on a Disk.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Truncate(size int64) error
	Sync() error
	Stat() (os.FileInfo, error)
}

// Directory is a Disk at a path.
type Directory string

// Path returns where a name is.
func (d Directory) Path(name string) string { return filepath.Join(string(d), name) }

// Open implements Disk.
func (d Directory) Open(name string, create bool) (File, error) {
	flags := os.O_RDWR
	if create {
		flags |= os.O_CREATE | os.O_TRUNC
	}
	return os.OpenFile(d.Path(name), flags, 0o600)
}

// Rename implements Disk.
func (d Directory) Rename(from, to string) error { return os.Rename(d.Path(from), d.Path(to)) }

// Remove implements Disk. Removing a missing file is no error.
func (d Directory) Remove(name string) error { return os.RemoveAll(d.Path(name)) }

// List implements Disk.
func (d Directory) List() (names []string, err error) {
	entries, err := os.ReadDir(string(d))
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names, err
}

// Sync implements Disk.
func (d Directory) Sync() error {
	dir, err := os.Open(string(d))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// WithFile opens a file for the time of a call.
func WithFile(disk Disk, name string, create bool, use func(File) error) error {
	file, err := disk.Open(name, create)
	if err != nil {
		return err
	}
	return errors.Join(use(file), file.Close())
}

// ReadFile returns all of a file.
func ReadFile(disk Disk, name string) (data []byte, err error) {
	err = WithFile(disk, name, false, func(file File) error {
		info, err := file.Stat()
		if err != nil {
			return err
		}

		data = make([]byte, info.Size())
		_, err = file.ReadAt(data, 0)
		return err
	})
	return data, err
}

// ReadIfThere returns nil only for a file that does not exist.
func ReadIfThere(disk Disk, name string) ([]byte, error) {
	data, err := ReadFile(disk, name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return data, err
}

// WriteFile writes a file durably.
func WriteFile(disk Disk, name string, data []byte) error {
	return WithFile(disk, name, true, func(file File) error {
		if _, err := file.WriteAt(data, 0); err != nil {
			return err
		}
		return file.Sync()
	})
}
