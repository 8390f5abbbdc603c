package dir

import (
	"errors"
	"os"
	"syscall"
	"unsafe"
)

// Large transfers go around the page cache. That saves most of their processor
// time, keeps an archive from evicting what the user works on, and makes a check
// read the disk and not the memory.
const (
	directFrom = 256 << 10
	alignment  = 4096
)

func isAligned(data []byte) bool {
	return uintptr(unsafe.Pointer(unsafe.SliceData(data)))%alignment == 0
}

// write stores data at an aligned offset.
func write(file *os.File, data []byte, offset int64) error {
	done := 0

	if len(data) >= directFrom && isAligned(data) && setDirect(file, true) {
		var err error
		// A filesystem that wants another alignment refuses with EINVAL.
		if done, err = file.WriteAt(data[:len(data)-len(data)%alignment], offset); err != nil && !errors.Is(err, syscall.EINVAL) {
			return err
		}
		setDirect(file, false)
	}

	_, err := file.WriteAt(data[done:], offset+int64(done))
	return err
}

// readAround makes one read of the aligned range around the wanted one, and returns
// the wanted bytes that it got. It suits a direct file and an ordinary one alike.
func readAround(file *os.File, offset int64, size int, scratch []byte) ([]byte, error) {
	skip := int(offset % alignment)
	scratch = scratch[:min((skip+size+alignment-1)/alignment*alignment, len(scratch))]

	// File.ReadAt would go on after a short read, at an offset that is not aligned.
	n, err := pread(file, scratch, offset-int64(skip))
	if errors.Is(err, syscall.EINVAL) && setDirect(file, false) {
		n, err = pread(file, scratch, offset-int64(skip))
	}
	if err != nil {
		return nil, &os.PathError{Op: "read", Path: file.Name(), Err: err}
	}
	return scratch[min(skip, n):min(skip+size, n)], nil
}

// pread holds the descriptor open, since an abandoned read can outlast its Close.
func pread(file *os.File, buf []byte, offset int64) (n int, err error) {
	raw, err := file.SyscallConn()
	if err != nil {
		return 0, err
	}

	controlErr := raw.Control(func(fd uintptr) {
		for n, err = syscall.Pread(int(fd), buf, offset); errors.Is(err, syscall.EINTR); {
			n, err = syscall.Pread(int(fd), buf, offset)
		}
	})
	return n, errors.Join(err, controlErr)
}
