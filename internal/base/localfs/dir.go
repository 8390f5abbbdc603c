package localfs

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

const (
	permissionBits = 0o7777
	// What is being written is private until its own mode is set.
	privateDir  = 0o700
	privateFile = 0o600
)

// Dir is an open directory. Its methods take single names and follow no symbolic
// link, so nothing that is in it can lead a write elsewhere.
type Dir struct {
	fd   int
	path string
}

// OpenDir opens a directory that the user named, following links.
func OpenDir(path string) (*Dir, error) {
	d := &Dir{path: path}
	return d, retry("open", path, func() (err error) {
		d.fd, err = unix.Open(path, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
		return err
	})
}

// Close closes the directory.
func (d *Dir) Close() error { return unix.Close(d.fd) }

// Path returns the path of a name in the directory.
func (d *Dir) Path(name string) string { return filepath.Join(d.path, name) }

// MakeDir opens a subdirectory for writing, and makes it unless it is there.
func (d *Dir) MakeDir(name string) (*Dir, error) {
	sub := &Dir{path: d.Path(name)}

	err := retry("mkdir", sub.path, func() error { return unix.Mkdirat(d.fd, name, privateDir) })
	existed := errors.Is(err, unix.EEXIST)
	if err != nil && !existed {
		return nil, err
	}

	err = retry("open", sub.path, func() (err error) {
		sub.fd, err = unix.Openat(d.fd, name, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
		return err
	})
	if err != nil {
		return nil, err
	}

	// An earlier run may have left it read-only. If this fails, writing says why.
	var stat unix.Stat_t
	if existed && unix.Fstat(sub.fd, &stat) == nil && stat.Mode&privateDir != privateDir {
		_ = unix.Fchmod(sub.fd, infoOf(&stat).Mode&permissionBits|privateDir)
	}
	return sub, nil
}

// Place has build make a file under a temporary name, and gives it the real one
// only if that succeeds.
func (d *Dir) Place(name string, build func(temporary string) error) error {
	temporary := fmt.Sprintf(".fmsrfs-%016x.part", rand.Uint64())

	err := build(temporary)
	if err == nil {
		err = retry("rename", d.Path(name), func() error { return unix.Renameat(d.fd, temporary, d.fd, name) })
	}
	if err != nil {
		_ = unix.Unlinkat(d.fd, temporary, 0) // it may never have been made
	}
	return err
}

// Create makes a new regular file.
func (d *Dir) Create(name string) (*Writer, error) {
	var fd int
	err := retry("create", d.Path(name), func() (err error) {
		fd, err = unix.Openat(d.fd, name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, privateFile)
		return err
	})
	if err != nil {
		return nil, err
	}
	return &Writer{file: os.NewFile(uintptr(fd), d.Path(name))}, nil
}

// Symlink makes a symbolic link.
func (d *Dir) Symlink(target, name string) error {
	return retry("symlink", d.Path(name), func() error { return unix.Symlinkat(target, d.fd, name) })
}

// Link gives the file at a path one more name.
func (d *Dir) Link(path, name string) error {
	return retry("link", d.Path(name), func() error { return unix.Linkat(unix.AT_FDCWD, path, d.fd, name, 0) })
}

// MakeNode makes a pipe, a socket or a device.
func (d *Dir) MakeNode(name string, kind, device uint32) error {
	return retry("mknod", d.Path(name), func() error { return d.mknod(name, kind|privateFile, int(device)) })
}

// Metadata is what SetMetadata sets.
type Metadata struct {
	Mode, UID, GID     uint32
	Accessed, Modified time.Time
	Xattrs             []Xattr
}

// SetMetadata sets what the user may. It returns the extended attributes that the
// user or the filesystem cannot have.
func (d *Dir) SetMetadata(name string, m Metadata) (refused []string, err error) {
	path, mode := d.Path(name), m.Mode&permissionBits

	err = retry("chown", path, func() error { return unix.Fchownat(d.fd, name, int(m.UID), int(m.GID), unix.AT_SYMLINK_NOFOLLOW) })
	if errors.Is(err, unix.EPERM) || errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOTSUP) {
		mode &^= unix.S_ISUID | unix.S_ISGID // they would grant this user's rights
	} else if err != nil {
		return nil, err
	}

	for _, x := range m.Xattrs {
		if retry("setxattr", path, func() error { return unix.Lsetxattr(path, x.Name, x.Value, 0) }) != nil {
			refused = append(refused, x.Name)
		}
	}

	times := []unix.Timespec{{Sec: m.Accessed.Unix(), Nsec: int64(m.Accessed.Nanosecond())}, {Sec: m.Modified.Unix(), Nsec: int64(m.Modified.Nanosecond())}}
	err = retry("utimes", path, func() error { return unix.UtimesNanoAt(d.fd, name, times, unix.AT_SYMLINK_NOFOLLOW) })

	if err == nil && m.Mode&unix.S_IFMT != unix.S_IFLNK {
		err = retry("chmod", path, func() error { return unix.Fchmodat(d.fd, name, mode, 0) })
	}

	// Only a directory that was there before, such as /tmp, can be another's.
	if errors.Is(err, unix.EPERM) && m.Mode&unix.S_IFMT == unix.S_IFDIR {
		return refused, nil
	}
	return refused, err
}
