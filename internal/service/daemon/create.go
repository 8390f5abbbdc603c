package daemon

import (
	"context"
	"errors"
	"fmt"

	"github.com/fmsrfs/fmsrfs/archive"
)

// Recover builds the home from the servers. It waits for commands that have the
// home open, and refuses one that is mounted.
func Recover(ctx context.Context, c Client, options archive.RecoverOptions) (archive.RecoverResult, error) {
	return retry(ctx, c, func() (archive.RecoverResult, error) {
		result, err := archive.Recover(ctx, c.Home, options)
		if !errors.Is(err, archive.ErrBusy) {
			return result, err
		}

		if status, _ := call(ctx, c, Status.method, archive.StatusOptions{}); status.Mounted {
			return result, fmt.Errorf("%s is in use by the mount at %s; run `fmsrfs umount` on it, or recover into another --home",
				c.Home, status.MountPoints[0])
		} else if status.Attended {
			return result, fmt.Errorf("%s is in use by `fmsrfs daemon` (pid %d); stop that, or recover into another --home", c.Home, status.PID)
		}

		return result, err
	})
}

// InitOnce creates an archive, unless another command has just done that.
func InitOnce(ctx context.Context, c Client, options archive.InitOptions) (result archive.InitResult, created bool, err error) {
	result, err = retry(ctx, c, func() (archive.InitResult, error) {
		result, err := archive.Init(ctx, c.Home, options)

		created = err == nil
		if archive.Exists(c.Home) {
			err = nil
		}

		return result, err
	})

	return result, created, err
}

// Rescue copies the pending files out of a home that no process has open.
func Rescue(ctx context.Context, c Client, dest, keyFile string) (archive.RescueResult, error) {
	result, err := archive.Rescue(ctx, c.Home, dest, keyFile)
	if errors.Is(err, archive.ErrBusy) {
		err = fmt.Errorf("%w; a home that opens gives its files to `fmsrfs get`", err)
	}

	return result, err
}
