package dir

import (
	"os"

	"golang.org/x/sys/unix"
)

// setDirect turns the page cache off or on for a file, and reports whether it could.
func setDirect(file *os.File, direct bool) bool {
	flags := 0
	if direct {
		flags = unix.O_DIRECT
	}

	_, err := unix.FcntlInt(file.Fd(), unix.F_SETFL, flags)
	return err == nil
}

// onLocalDisk reports whether a file lies on a filesystem that needs no network and
// no other process, and so ends every write.
func onLocalDisk(file *os.File) bool {
	const zfsMagic = 0x2fc12fc1

	var stat unix.Statfs_t
	if unix.Fstatfs(int(file.Fd()), &stat) != nil {
		return false
	}

	switch uint32(stat.Type) {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC,
		unix.TMPFS_MAGIC, unix.OVERLAYFS_SUPER_MAGIC, zfsMagic:
		return true
	default:
		return false
	}
}
