package localfs

import (
	"os"

	"golang.org/x/sys/unix"
)

func (*Dir) mknod(fd int, name string, mode uint32, device int) error {
	return unix.Mknodat(fd, name, mode, device)
}

// setDirect turns the page cache off or on for a file, and reports whether it could.
func setDirect(file *os.File, direct bool) bool {
	flags := 0
	if direct {
		flags = unix.O_DIRECT
	}

	_, err := unix.FcntlInt(file.Fd(), unix.F_SETFL, flags)
	return err == nil
}

// cleanPages starts writing a file's dirty pages back. A write through a mapping moves the
// file's times only if it meets a clean page.
func cleanPages(fd int) {
	_ = unix.SyncFileRange(fd, 0, 0, unix.SYNC_FILE_RANGE_WAIT_BEFORE|unix.SYNC_FILE_RANGE_WRITE) // not every filesystem can
}

func renameIfFree(fd int, from, to string) error {
	return unix.Renameat2(fd, from, fd, to, unix.RENAME_NOREPLACE)
}
