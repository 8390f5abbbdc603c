package localfs

import (
	"os"

	"golang.org/x/sys/unix"
)

func (d *Dir) mknod(_ int, name string, mode uint32, device int) error {
	return unix.Mknod(d.Path(name), mode, device)
}

func setDirect(*os.File, bool) bool { return false }

func cleanPages(int) {}

func renameIfFree(fd int, from, to string) error {
	return unix.RenameatxNp(fd, from, fd, to, unix.RENAME_EXCL)
}
