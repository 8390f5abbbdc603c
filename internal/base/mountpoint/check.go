// Package mountpoint owns what can be done to an fmsrfs mount from outside: finding
// it in the kernel's table, vetting its directory, and unmounting it. It knows
// nothing of archives.
package mountpoint

import (
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"

	"github.com/fmsrfs/fmsrfs/internal/base/paths"
)

// Check fails unless dir can be mounted: FUSE is there, and dir is
// missing or empty and holds none of the paths in keepOut. It changes nothing,
// except that it clears a mount whose daemon has died.
func Check(dir string, keepOut ...string) error {
	if err := checkFUSE(); err != nil {
		return err
	}
	if _, err := ClearDead(dir); err != nil {
		return err
	}

	point := paths.Resolve(dir)
	for _, place := range keepOut {
		switch place = paths.Resolve(place); {
		case paths.Within(place, point):
			return fmt.Errorf("%s would lie inside the mount %s, which cannot hold its own home or servers; choose another directory", place, dir)
		case paths.Within(point, place):
			return fmt.Errorf("the mount %s would lie inside %s, which is the archive's home or one of its servers; choose another directory", dir, place)
		}
	}

	if _, mounted := Find(point); mounted {
		return fmt.Errorf("%s is mounted already; unmount it with `fmsrfs umount`, or choose another directory", dir)
	}
	return checkEmpty(dir)
}

func checkEmpty(dir string) error {
	opened, err := os.OpenFile(dir, os.O_RDONLY|syscall.O_DIRECTORY, 0)
	if errors.Is(err, os.ErrNotExist) {
		return nil
	} else if err != nil {
		return fmt.Errorf("cannot mount there: %w; choose an empty directory", err)
	}
	defer opened.Close()

	if _, err = opened.Readdirnames(1); err == nil {
		return fmt.Errorf("%s is not empty, and a mount would hide its files; choose an empty directory", dir)
	} else if !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

// ClearDead unmounts dir if it is an fmsrfs mount whose daemon has died, and
// reports whether it was.
func ClearDead(dir string) (bool, error) {
	point := paths.Resolve(dir)
	if _, mounted := Find(point); !mounted {
		return false, nil
	}

	// The kernel would answer a stat from its cache.
	var stat syscall.Statfs_t
	if err := syscall.Statfs(point, &stat); !errors.Is(err, syscall.ENOTCONN) && !errors.Is(err, syscall.ECONNABORTED) {
		return false, nil
	}
	return true, Unmount(point, true)
}
