package localfs

import (
	"errors"
	"io"
	"io/fs"

	"golang.org/x/sys/unix"
)

// File is a regular file that is open for reading. It uses plain system calls,
// since os.File would add several to each of a million small files.
type File struct {
	fd   int
	dir  *Dir
	name string
	info Info
}

// Open opens the regular file that info describes.
func (d *Dir) Open(name string, info Info) (*File, error) {
	f := &File{dir: d, name: name, info: info}

	// Without O_NONBLOCK, a pipe that has taken the name would block for ever.
	return f, d.call("open", name, func(fd int) (err error) {
		f.fd, err = unix.Openat(fd, name, unix.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		if err == nil && info.Size > 0 {
			cleanPages(f.fd)
		}
		return err
	})
}

// ReadAt implements io.ReaderAt.
func (f *File) ReadAt(buf []byte, offset int64) (done int, err error) {
	for done < len(buf) {
		var n int
		err := uninterrupted(func() (err error) {
			n, err = unix.Pread(f.fd, buf[done:], offset+int64(done))
			return err
		})
		if err != nil {
			return done, &fs.PathError{Op: "read", Path: f.dir.Path(f.name), Err: err}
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
	err := uninterrupted(func() error { return unix.Fstat(f.fd, &stat) })
	now, then := infoOf(&stat), f.info

	return err != nil || now.Mode != then.Mode || now.Size != then.Size || !now.Modified.Equal(then.Modified) || !now.Changed.Equal(then.Changed)
}

// Close closes the file.
func (f *File) Close() error { return unix.Close(f.fd) }
