package localfs

import (
	"os"

	"golang.org/x/sys/unix"
)

func (d *Dir) mknod(name string, mode uint32, device int) error {
	return unix.Mknod(d.Path(name), mode, device)
}

// StartWriteback has no counterpart on macOS.
func StartWriteback(*os.File, int64, int64) {}
