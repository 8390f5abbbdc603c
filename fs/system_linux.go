package fs

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

const errNoXattr = fuse.ENODATA

func checkFUSE() error {
	if _, err := os.Stat("/dev/fuse"); err != nil {
		return errors.New("FUSE is not available: there is no /dev/fuse; install the package fuse3 and run `modprobe fuse`, " +
			"or use `fmsrfs put` and `fmsrfs get`")
	}
	if _, err := fusermount(); err != nil && os.Geteuid() != 0 {
		return err
	}
	return nil
}

func fusermount() (string, error) {
	for _, name := range []string{"fusermount3", "fusermount"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("FUSE is not available: fusermount3 was not found; install the package fuse3")
}

func tune(options *fuse.MountOptions, readOnly bool) {
	// Root needs no helper program.
	options.DirectMount = os.Geteuid() == 0
	options.DirectMountFlags = syscall.MS_NOSUID | syscall.MS_NODEV
	if readOnly {
		options.DirectMountFlags |= syscall.MS_RDONLY
	}
}

// tuneReadAhead lets the kernel read in pieces of maxIO. Only root may, and reads
// merely take more calls without it.
func tuneReadAhead(dir string) {
	if mount := ourMount(realPath(dir)); mount != nil {
		setting := fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", mount.Major, mount.Minor)
		_ = os.WriteFile(setting, []byte(strconv.Itoa(maxIO>>10)), 0)
	}
}

func ourMount(point string) *mountinfo.Info {
	mounts, _ := mountinfo.GetMounts(mountinfo.FSTypeFilter("fuse." + typeName)) // without /proc, none is known
	for _, mount := range mounts {
		if mount.Mountpoint == point {
			return mount
		}
	}
	return nil
}

func isOurMount(point string) bool { return ourMount(point) != nil }

func unmount(dir string, lazily bool) error {
	flags, args := 0, []string{"-u", "--", dir}
	if lazily {
		flags, args = unix.MNT_DETACH, []string{"-uz", "--", dir}
	}

	if err := unix.Unmount(dir, flags); !errors.Is(err, unix.EPERM) {
		return os.NewSyscallError("unmount "+dir, err)
	}

	helper, err := fusermount()
	if err != nil {
		return err
	}
	command := exec.Command(helper, args...)
	command.Env = append(os.Environ(), "LC_ALL=C")

	// The helper has one exit code for all failures.
	output, err := command.CombinedOutput()
	if bytes.Contains(output, []byte("busy")) {
		return syscall.EBUSY
	} else if err != nil {
		return fmt.Errorf("%s: %w", strings.TrimSpace(string(output)), err)
	}
	return nil
}
