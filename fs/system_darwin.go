package fs

import (
	"errors"
	"os"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

const errNoXattr = fuse.ENOATTR

func checkFUSE() error {
	if _, err := os.Stat("/Library/Filesystems/macfuse.fs"); err != nil {
		return errors.New("FUSE is not available: install macFUSE, or use `fmsrfs put` and `fmsrfs get`")
	}
	return nil
}

// macFUSE has none of Linux's settings.
func tune(*fuse.MountOptions, bool) {}
func tuneReadAhead(string)          {}

func isOurMount(point string) bool {
	mounts, _ := mountinfo.GetMounts(mountinfo.SingleEntryFilter(point)) // if it fails, none is known
	return len(mounts) > 0 && strings.Contains(mounts[0].FSType, "fuse")
}

func unmount(dir string, lazily bool) error {
	flags := 0
	if lazily {
		flags = unix.MNT_FORCE
	}
	return os.NewSyscallError("unmount "+dir, unix.Unmount(dir, flags))
}
