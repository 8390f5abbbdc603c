package localfs

import (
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

// Mkdir makes a directory.
func (d *Dir) Mkdir(name string) error {
	return d.call("mkdir", name, func(fd int) error { return unix.Mkdirat(fd, name, privateDir) })
}

// Unlock lets the owner write in a directory that an earlier run may have left read-only. If this
// fails, writing says why.
func (d *Dir) Unlock(name string, info Info) {
	if info.Mode&privateDir != privateDir {
		_ = d.chmod(name, info.Mode&permissionBits|privateDir)
	}
}

func (d *Dir) chmod(name string, mode uint32) error {
	return d.call("chmod", name, func(fd int) error { return unix.Fchmodat(fd, name, mode, 0) })
}

// Rename gives a file another name in the same directory, in place of whatever has that.
func (d *Dir) Rename(from, to string) error {
	return d.call("rename", to, func(fd int) error { return unix.Renameat(fd, from, fd, to) })
}

// RenameIfFree is Rename to a name that nothing has. Some filesystems cannot, and always fail.
func (d *Dir) RenameIfFree(from, to string) error {
	return d.call("rename", to, func(fd int) error { return renameIfFree(fd, from, to) })
}

// Remove removes a file, or an empty directory.
func (d *Dir) Remove(name string, isDir bool) error {
	flags := 0
	if isDir {
		flags = unix.AT_REMOVEDIR
	}
	return d.call("remove", name, func(fd int) error { return unix.Unlinkat(fd, name, flags) })
}

// Create makes a new regular file.
func (d *Dir) Create(name string) (*Writer, error) {
	created, err := d.create(name, privateFile)
	if err != nil {
		return nil, err
	}

	return &Writer{file: os.NewFile(uintptr(created), filepath.Join(d.path, name))}, nil
}

func (d *Dir) create(name string, mode uint32) (created int, err error) {
	err = d.call("create", name, func(fd int) (err error) {
		created, err = unix.Openat(fd, name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, mode)
		return err
	})
	return created, err
}

// Symlink makes a symbolic link.
func (d *Dir) Symlink(target, name string) error {
	return d.call("symlink", name, func(fd int) error { return unix.Symlinkat(target, fd, name) })
}

// Link gives a file of another directory one more name.
func (d *Dir) Link(other *Dir, old, name string) error {
	return other.call("link", old, func(from int) error {
		return d.call("link", name, func(to int) error { return unix.Linkat(from, old, to, name, 0) })
	})
}

// MakeNode makes a pipe, a socket or a device.
func (d *Dir) MakeNode(name string, kind, device uint32) error {
	return d.call("mknod", name, func(fd int) error { return d.mknod(fd, name, kind|privateFile, int(device)) })
}

// Metadata is what SetMetadata sets.
type Metadata struct {
	Mode, UID, GID     uint32
	Accessed, Modified time.Time
	Xattrs             []Xattr
}

// SetMetadata sets what the user and the filesystem allow, and names what they do not. If it is
// told what the file has, it leaves alone what is right.
func (d *Dir) SetMetadata(name string, m Metadata, has *Info) (refused []string) {
	return d.setMetadata(name, m, has, true)
}

func (d *Dir) setMetadata(name string, m Metadata, has *Info, xattrs bool) (refused []string) {
	mode := m.Mode & permissionBits

	chown := has == nil || has.UID != m.UID || has.GID != m.GID
	if chown {
		err := d.call("chown", name, func(fd int) error { return unix.Fchownat(fd, name, int(m.UID), int(m.GID), unix.AT_SYMLINK_NOFOLLOW) })
		if chown = err == nil; !chown {
			mode &^= unix.S_ISUID | unix.S_ISGID // they would grant this user's rights
		}
		// Only root expects to give files away.
		if err != nil && os.Geteuid() == 0 {
			refused = append(refused, "the owner")
		}
	}

	changed := false
	if xattrs {
		var more []string
		changed, more = d.matchXattrs(name, m.Xattrs, has)
		refused = append(refused, more...)
	}

	times := []unix.Timespec{timespec(m.Accessed), timespec(m.Modified)}
	if has == nil || !has.Modified.Equal(m.Modified) {
		if d.call("utimes", name, func(fd int) error { return unix.UtimesNanoAt(fd, name, times, unix.AT_SYMLINK_NOFOLLOW) }) != nil {
			refused = append(refused, "the times")
		}
	}

	// Changing the owner or the attributes changes some bits.
	if m.Mode&unix.S_IFMT != unix.S_IFLNK && (chown || changed || has == nil || has.Mode&permissionBits != mode) && d.chmod(name, mode) != nil {
		refused = append(refused, "the permissions")
	}
	return refused
}

func timespec(t time.Time) unix.Timespec {
	return unix.Timespec{Sec: t.Unix(), Nsec: int64(t.Nanosecond())}
}
