// Package localfs reads and writes the files of this machine for put and get, with
// all their metadata. It knows nothing of archives.
package localfs

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

const (
	statBlock = 512
)

// FileID tells files apart, whatever their names.
type FileID struct{ Device, Inode uint64 }

// Info is a file's metadata.
type Info struct {
	ID                          FileID
	Mode, UID, GID, Device      uint32
	Links                       uint64
	Size                        int64
	Accessed, Modified, Changed time.Time

	allocated int64
}

// Type returns the S_IFMT bits of the mode.
func (i Info) Type() uint32 { return i.Mode & unix.S_IFMT }

// IsDir reports whether the file is a directory.
func (i Info) IsDir() bool { return i.Type() == unix.S_IFDIR }

// IsSparse reports whether the file may have holes.
func (i Info) IsSparse() bool { return i.allocated < i.Size }

// Stored returns about how much of a regular file is content, and not holes.
func (i Info) Stored() int64 {
	if i.Type() != unix.S_IFREG {
		return 0
	}
	return min(i.Size, i.allocated)
}

// Settle waits until any further write would give the file another time of change. It is
// false if that would take long, as on a filesystem that counts in seconds, or may never be so.
func (i Info) Settle() bool {
	const tick, coarseTick, fatTick = 12 * time.Millisecond, 2 * time.Second, 10 * time.Millisecond

	// FAT, exFAT and SFTP show the time of modification in its place, which any program can set back.
	if i.Changed.Equal(i.Modified) && i.Changed.Nanosecond()%int(fatTick) == 0 {
		return false
	}

	settled := i.Changed.Add(tick)
	if i.Changed.Nanosecond() == 0 {
		settled = settled.Add(coarseTick)
	}
	if wait := settled.Sub(kernelTime()); wait > 0 && wait <= tick {
		time.Sleep(wait)
	}
	return !kernelTime().Before(settled)
}

// kernelTime is the clock that stamps files, which no test replaces.
func kernelTime() time.Time {
	var now unix.Timeval
	_ = unix.Gettimeofday(&now) // the zero time settles nothing
	return time.Unix(now.Unix())
}

//nolint:unconvert // the fields' types differ by platform
func infoOf(stat *unix.Stat_t) Info {
	return Info{
		ID:   FileID{uint64(stat.Dev), stat.Ino},
		Mode: uint32(stat.Mode), UID: stat.Uid, GID: stat.Gid, Device: uint32(stat.Rdev), Links: uint64(stat.Nlink),
		Size: stat.Size, allocated: stat.Blocks * statBlock,
		Accessed: time.Unix(stat.Atim.Unix()), Modified: time.Unix(stat.Mtim.Unix()), Changed: time.Unix(stat.Ctim.Unix()),
	}
}

// uninterrupted repeats a call that a signal interrupted, as Go's own signals can on FUSE
// and network filesystems.
func uninterrupted(call func() error) error {
	err := call()
	for errors.Is(err, unix.EINTR) {
		err = call()
	}
	return err
}

// retry is uninterrupted, and names the file in its error.
func retry(op, path string, call func() error) error {
	if err := uninterrupted(call); err != nil {
		return &fs.PathError{Op: op, Path: path, Err: err}
	}
	return nil
}

// Lstat describes a file without following a symbolic link.
func Lstat(path string) (Info, error) {
	var stat unix.Stat_t
	err := retry("stat", path, func() error { return unix.Lstat(path, &stat) })
	return infoOf(&stat), err
}

// Source returns the file or directory that a user's path stands for, following
// links as cp -H does. It refuses a pipe or a device, whose content the user means
// and would not get.
func Source(path string) (string, Info, error) {
	if info, err := os.Stat(path); err == nil && !info.IsDir() && !info.Mode().IsRegular() {
		return "", Info{}, fmt.Errorf("%s is a pipe or a device, whose content put does not read; give it to `fmsrfs put --stdin`", path)
	}

	var info Info
	path, err := filepath.EvalSymlinks(path)
	if err == nil {
		info, err = Lstat(path)
	}
	if err != nil {
		return "", Info{}, fmt.Errorf("%w; check the path", err)
	}
	return path, info, nil
}
