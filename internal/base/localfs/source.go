// Package localfs reads and writes the files of this machine for put and get, with
// all their metadata. It knows nothing of archives.
package localfs

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const (
	statBlock = 512
	// Linux allows no more in a value, or in a list of names.
	maxXattr = 64 << 10
)

// FileID tells files apart, whatever their names.
type FileID struct{ device, inode uint64 }

// Info is a file's metadata.
type Info struct {
	ID                     FileID
	Mode, UID, GID, Device uint32
	Links                  uint64
	Size                   int64
	Accessed, Modified     time.Time

	allocated int64
}

// Type returns the S_IFMT bits of the mode.
func (i Info) Type() uint32 { return i.Mode & unix.S_IFMT }

// IsDir reports whether the file is a directory.
func (i Info) IsDir() bool { return i.Type() == unix.S_IFDIR }

// IsSparse reports whether the file may have holes.
func (i Info) IsSparse() bool { return i.allocated < i.Size }

//nolint:unconvert // the fields' types differ by platform
func infoOf(stat *unix.Stat_t) Info {
	return Info{
		ID:   FileID{uint64(stat.Dev), stat.Ino},
		Mode: uint32(stat.Mode), UID: stat.Uid, GID: stat.Gid, Device: uint32(stat.Rdev), Links: uint64(stat.Nlink),
		Size: stat.Size, allocated: stat.Blocks * statBlock,
		Accessed: time.Unix(stat.Atim.Unix()), Modified: time.Unix(stat.Mtim.Unix()),
	}
}

// retry repeats a call that a signal interrupted, as Go's own signals can on FUSE
// and network filesystems, and names the file in its error.
func retry(op, path string, call func() error) error {
	err := call()
	for errors.Is(err, unix.EINTR) {
		err = call()
	}

	if err != nil {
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
		return "", Info{}, fmt.Errorf("%s is a pipe or a device, whose content put does not read; redirect it into a file in a mount", path)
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

// Names returns a directory's names in order.
func Names(path string) ([]string, error) {
	dir, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW, 0)
	if err != nil {
		return nil, err
	}
	defer dir.Close()

	names, err := dir.Readdirnames(0)
	slices.Sort(names)
	return names, err
}

// TreeSize adds up the content under a path, as far as it can be read.
func TreeSize(ctx context.Context, path string) int64 {
	info, err := Lstat(path)
	if err != nil || ctx.Err() != nil {
		return 0
	}
	if info.Type() == unix.S_IFREG {
		return min(info.Size, info.allocated)
	}

	var total int64
	names, _ := Names(path)
	for _, name := range names {
		total += TreeSize(ctx, filepath.Join(path, name))
	}
	return total
}

// File is a regular file that is open for reading. It uses plain system calls,
// since os.File would add several to each of a million small files.
type File struct {
	fd   int
	path string
	info Info
}

// Open opens the regular file that info describes.
func Open(path string, info Info) (*File, error) {
	f := &File{path: path, info: info}

	// Without O_NONBLOCK, a pipe that has taken the name would block for ever.
	err := retry("open", path, func() (err error) {
		f.fd, err = unix.Open(path, unix.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		return err
	})
	return f, err
}

// ReadAt implements io.ReaderAt.
func (f *File) ReadAt(buf []byte, offset int64) (done int, err error) {
	for done < len(buf) {
		var n int
		err := retry("read", f.path, func() (err error) {
			n, err = unix.Pread(f.fd, buf[done:], offset+int64(done))
			return err
		})
		if err != nil {
			return done, err
		} else if n == 0 {
			return done, io.EOF
		}
		done += n
	}
	return done, nil
}

// NextData returns the next range from offset on that is not a hole. It is empty,
// at the file's size, if there is none.
func (f *File) NextData(offset int64) (start, end int64) {
	size := f.info.Size
	if !f.info.IsSparse() {
		return offset, size
	}

	start, err := unix.Seek(f.fd, offset, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) {
		return size, size
	} else if err != nil {
		return offset, size
	}

	if end, err = unix.Seek(f.fd, start, unix.SEEK_HOLE); err != nil || end <= start {
		end = size
	}
	return min(start, size), min(end, size)
}

// Changed reports whether the file is no longer as it was described.
func (f *File) Changed() bool {
	var stat unix.Stat_t
	err := retry("stat", f.path, func() error { return unix.Fstat(f.fd, &stat) })

	now := infoOf(&stat)
	return err != nil || now.Size != f.info.Size || !now.Modified.Equal(f.info.Modified)
}

// Close closes the file.
func (f *File) Close() error { return unix.Close(f.fd) }

// Xattr is an extended attribute.
type Xattr struct {
	Name  string
	Value []byte
}

// Xattrs returns a file's extended attributes.
func Xattrs(path string) (xattrs []Xattr, err error) {
	var size int
	err = retry("listxattr", path, func() (err error) {
		size, err = unix.Llistxattr(path, nil)
		return err
	})
	if errors.Is(err, unix.ENOTSUP) || (err == nil && size == 0) {
		return nil, nil
	}

	buf := make([]byte, max(size, maxXattr))
	err = retry("listxattr", path, func() (err error) {
		size, err = unix.Llistxattr(path, buf)
		return err
	})
	if err != nil {
		return nil, err
	}

	for name := range strings.SplitSeq(strings.TrimSuffix(string(buf[:size]), "\x00"), "\x00") {
		err := retry("getxattr", path, func() (err error) {
			size, err = unix.Lgetxattr(path, name, buf)
			return err
		})
		if err != nil {
			return nil, err
		}
		xattrs = append(xattrs, Xattr{Name: name, Value: slices.Clone(buf[:size])})
	}
	return xattrs, nil
}
