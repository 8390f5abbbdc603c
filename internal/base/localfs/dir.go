package localfs

import (
	"container/list"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/fmsrfs/fmsrfs/internal/buffer"
)

const (
	// maxIdle bounds the descriptors of directories that nothing uses just now.
	maxIdle = 64
	// shortPath leaves room for a name within the kernel's limit on paths.
	shortPath = 768
)

// Dir is a directory. Its methods take single names and follow no symbolic link, so nothing
// that is in it can lead elsewhere. It is opened through its parent whenever it is needed, so
// neither the length of a path nor the number of open files limits the depth of a tree.
type Dir struct {
	parent *Dir
	name   string
	path   string // empty if it is too long to use

	birth atomic.Pointer[birth] // nil until WriteFile has made a file

	*descriptors
	fd    int // -1 while it is closed
	users int
	place *list.Element // among the idle
}

// descriptors is what the directories of one tree share.
type descriptors struct {
	mu   sync.Mutex // guards the fields below, and each Dir's fd, users and place
	idle list.List
	// tops stay open, so that no rename or unmount can make all below them seem gone.
	tops []*Dir
}

// Root returns the directory whose names are absolute paths. Closing it closes all below it.
func Root() *Dir { return &Dir{descriptors: new(descriptors), fd: unix.AT_FDCWD, users: 1} }

// Path returns the path of a name in the directory, for messages.
func (d *Dir) Path(name string) string {
	names := []string{name}
	for ; d.path == "" && d.parent != nil; d = d.parent {
		names = append(names, d.name)
	}

	slices.Reverse(names)
	return filepath.Join(d.path, filepath.Join(names...))
}

func (d *Dir) isDeep() bool { return d.path == "" && d.parent != nil }

// OpenDir opens a directory in this one, and describes it.
func (d *Dir) OpenDir(name string) (*Dir, Info, error) {
	sub := &Dir{parent: d, name: name, descriptors: d.descriptors, fd: -1}
	if !d.isDeep() && (d.parent == nil || len(d.path)+len(name) < shortPath) {
		sub.path = filepath.Join(d.path, name)
	}

	var stat unix.Stat_t
	err := sub.call("open", ".", func(fd int) error { return unix.Fstat(fd, &stat) })
	if err == nil && d.parent == nil {
		if _, err = sub.acquire(); err == nil {
			d.mu.Lock()
			defer d.mu.Unlock()
			d.tops = append(d.tops, sub)
		}
	}
	return sub, infoOf(&stat), err
}

// call runs a system call on the directory. Its error names the file.
func (d *Dir) call(op, name string, call func(fd int) error) error {
	fd, err := d.acquire()
	if err == nil {
		err = uninterrupted(func() error { return call(fd) })
		d.release()
	}
	if err != nil {
		return &fs.PathError{Op: op, Path: d.Path(name), Err: err}
	}
	return nil
}

// callByPath is for the calls that take no directory.
func (d *Dir) callByPath(op, name string, call func(path string) error) error {
	if !d.isDeep() {
		path := d.Path(name)
		return retry(op, path, func() error { return call(path) })
	}
	return d.call(op, name, func(fd int) error { return call(fmt.Sprintf("/proc/self/fd/%d/%s", fd, name)) })
}

func (d *Dir) acquire() (int, error) {
	if fd := d.use(-1); fd != -1 {
		return fd, nil
	}

	parent, err := d.parent.acquire()
	if err != nil {
		return -1, err
	}
	defer d.parent.release()

	var fd int
	err = uninterrupted(func() (err error) {
		fd, err = unix.Openat(parent, d.name, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
		return err
	})
	if err != nil {
		return -1, err
	}
	return d.use(fd), nil
}

// use returns the directory's descriptor, for which it takes opened if it has none.
func (d *Dir) use(opened int) int {
	d.mu.Lock()
	defer d.mu.Unlock()

	if d.fd == -1 {
		d.fd = opened
	} else if opened != -1 {
		_ = unix.Close(opened) // another goroutine was first
	}

	if d.fd != -1 {
		d.users++
		d.leaveIdle()
	}
	return d.fd
}

func (d *Dir) leaveIdle() {
	if d.place != nil {
		d.idle.Remove(d.place)
		d.place = nil
	}
}

func (d *Dir) release() {
	d.mu.Lock()
	defer d.mu.Unlock()

	if d.users--; d.users == 0 {
		d.place = d.idle.PushBack(d)
		d.closeIdle(maxIdle)
	}
}

func (d *descriptors) closeIdle(keep int) {
	for d.idle.Len() > keep {
		oldest := d.idle.Front().Value.(*Dir)
		oldest.leaveIdle()
		_ = unix.Close(oldest.fd) // nothing is written through it
		oldest.fd = -1
	}
}

// Close closes the directories of the tree. None may be in use.
func (d *Dir) Close() {
	d.mu.Lock()
	defer d.mu.Unlock()

	for _, top := range d.tops {
		top.users, top.place = 0, d.idle.PushBack(top)
	}
	d.tops = nil
	d.closeIdle(0)
}

// Lstat describes a file without following a symbolic link.
func (d *Dir) Lstat(name string) (Info, error) {
	var stat unix.Stat_t
	err := d.call("stat", name, func(fd int) error { return unix.Fstatat(fd, name, &stat, unix.AT_SYMLINK_NOFOLLOW) })
	return infoOf(&stat), err
}

// Names returns the directory's names in order. One goroutine at a time may call it.
func (d *Dir) Names() (names []string, err error) {
	buf := buffer.New(32 << 10)
	defer buf.Release()

	err = d.call("read", ".", func(fd int) error {
		names = nil
		if _, err := unix.Seek(fd, 0, io.SeekStart); err != nil {
			return err
		}

		for {
			n, err := unix.ReadDirent(fd, buf.Bytes)
			if err != nil || n == 0 {
				return err
			}
			_, _, names = unix.ParseDirent(buf.Bytes[:n], -1, names)
		}
	})

	slices.Sort(names)
	return slices.Compact(names), err
}

// Readlink returns a symbolic link's target.
func (d *Dir) Readlink(name string) (string, error) {
	var n int
	buf := make([]byte, 4096)

	err := d.call("readlink", name, func(fd int) (err error) {
		n, err = unix.Readlinkat(fd, name, buf)
		return err
	})
	return string(buf[:max(n, 0)]), err
}
