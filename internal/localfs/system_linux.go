package localfs

import (
	"os"

	"golang.org/x/sys/unix"
)

func (d *Dir) mknod(name string, mode uint32, device int) error {
	return unix.Mknodat(d.fd, name, mode, device)
}

// StartWriteback has the disk take a range now, while the next one is fetched,
// and not all at the end. It is only advice.
func StartWriteback(file *os.File, start, end int64) {
	_ = unix.SyncFileRange(int(file.Fd()), start, end-start, unix.SYNC_FILE_RANGE_WRITE)
}
