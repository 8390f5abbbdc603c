package mountpoint

import (
	"errors"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// macFUSE does not show the subtype.
func isOurs(fsType string) bool { return strings.Contains(fsType, "fuse") }

func checkFUSE() error {
	if _, err := os.Stat("/Library/Filesystems/macfuse.fs"); err != nil {
		return errors.New("FUSE is not available: install macFUSE, or use `fmsrfs put` and `fmsrfs get`")
	}
	return nil
}

// Unmount uses force in place of laziness, which macOS lacks.
func Unmount(dir string, lazily bool) error {
	flags := 0
	if lazily {
		flags = unix.MNT_FORCE
	}
	return os.NewSyscallError("unmount "+dir, unix.Unmount(dir, flags))
}
