package mountpoint

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/fmsrfs/fmsrfs/internal/base/secrets"
)

func isOurs(fsType string) bool { return fsType == "fuse."+TypeName }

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

// Unmount fails with EBUSY while the mount is in use, unless it is done lazily.
func Unmount(dir string, lazily bool) error {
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
	command.Env = append(secrets.Environment(), "LC_ALL=C")

	// The helper has one exit code for all failures.
	output, err := command.CombinedOutput()
	if bytes.Contains(output, []byte("busy")) {
		return syscall.EBUSY
	} else if err != nil {
		return fmt.Errorf("%s: %w", strings.TrimSpace(string(output)), err)
	}
	return nil
}
