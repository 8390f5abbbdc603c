package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"syscall"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/mountpoint"
	"github.com/fmsrfs/fmsrfs/internal/base/paths"
	"github.com/fmsrfs/fmsrfs/internal/service/control"
)

// reapTimeout bounds the wait for an ended daemon's parent to collect it.
const reapTimeout = 200 * time.Millisecond

var unmountOperation = Operation[unmountRequest, UnmountResult]{method: "umount", run: (*host).unmount}

type unmountRequest struct {
	Dir   string
	Force bool
}

// UnmountResult is the outcome of Unmount, and of its sync.
type UnmountResult struct {
	archive.SyncResult

	Unmounted  bool `json:"unmounted"`
	LeavingPID int  `json:"-"` // the daemon's, if this was its last mount
}

// Unmount removes the mount, live or dead, at a resolved path, and syncs. If it
// was the daemon's last, Unmount returns once the daemon has exited. The home is
// taken from the mount table, and c.Home only if the table does not name it.
func Unmount(ctx context.Context, c Client, dir string) (UnmountResult, error) {
	found, mounted := mountpoint.Find(dir)
	if !mounted {
		return UnmountResult{}, fmt.Errorf("no archive is mounted at %s; `fmsrfs status` lists the mount points, and `fmsrfs sync` uploads what is pending", dir)
	}

	if home := found.Home; filepath.IsAbs(home) && (c.Home == "" || paths.Resolve(home) != paths.Resolve(c.Home)) {
		// Opening a home runs its commands and writes files in it.
		if info, err := os.Stat(home); err == nil && !ownedByUs(info) {
			return UnmountResult{}, fmt.Errorf("%s was mounted by another user; run this as that user, or use the plain `umount`", dir)
		}
		c.Home = home
	}
	if c.Home == "" {
		return UnmountResult{}, fmt.Errorf("the mount table names no home for %s; give it with --home", dir)
	}

	return unmount(ctx, c, unmountRequest{Dir: dir})
}

func ownedByUs(info os.FileInfo) bool {
	stat, ok := info.Sys().(*syscall.Stat_t)

	return ok && int(stat.Uid) == os.Geteuid()
}

func unmount(ctx context.Context, c Client, request unmountRequest) (UnmountResult, error) {
	return retry(ctx, c, func() (UnmountResult, error) {
		watch, err := control.Dial(c.Home)
		if errors.Is(err, control.ErrNoServer) {
			return unmountDead(ctx, c, request)
		} else if err != nil {
			return UnmountResult{}, err
		}
		defer watch.Close()

		result, err := call(ctx, c, unmountOperation.method, request)

		switch {
		case errors.Is(err, control.ErrNoServer):
			return result, control.ErrRetry
		case ctx.Err() == nil && result.LeavingPID != 0:
			if err := awaitExit(ctx, watch, result.LeavingPID); err != nil {
				return result, err
			}
			awaitReaped(result.LeavingPID)
		}

		return result, err
	})
}

// unmountDead clears the mount point first, which works even if the home is gone.
func unmountDead(ctx context.Context, c Client, request unmountRequest) (UnmountResult, error) {
	if _, err := mountpoint.ClearDead(request.Dir); err != nil {
		return UnmountResult{}, err
	}

	_, mounted := mountpoint.Find(request.Dir)

	result, err := unmountOperation.runHere(ctx, c, request)
	if errors.Is(err, archive.ErrNoArchive) && mounted {
		return result, fmt.Errorf("the home of the mount at %s is gone; use `fusermount3 -u` on it", request.Dir)
	}

	return result, err
}

func (h *host) unmount(ctx context.Context, request unmountRequest) (UnmountResult, error) {
	if h.daemon != nil && h.daemon.mounts.find(request.Dir) != nil {
		return h.daemon.unmount(ctx, request)
	}

	// It is not ours, so its daemon has died or has just unmounted it.
	if _, err := mountpoint.ClearDead(request.Dir); err != nil {
		return UnmountResult{}, err
	}
	if _, mounted := mountpoint.Find(request.Dir); mounted {
		return UnmountResult{}, fmt.Errorf("%s is served by another home; name that one with --home, or use `fusermount3 -u`", request.Dir)
	}

	synced, err := h.flush(ctx)

	return UnmountResult{SyncResult: synced, Unmounted: true}, err
}

// awaitReaped covers the moment between a process closing its files and its id
// disappearing, so that a script that looks for the id does not find it.
func awaitReaped(pid int) {
	for deadline := time.Now().Add(reapTimeout); time.Now().Before(deadline); {
		if syscall.Kill(pid, 0) != nil {
			return
		}
		time.Sleep(time.Millisecond)
	}
}

// exiting matches the status of a process whose first thread has ended, or is itself the one
// that hangs, with the SIGKILL of the exit pending.
var exiting = regexp.MustCompile(`(?m)^State:\tZ|^SigPnd:\t[0-9a-f]*[13579bdf][0-9a-f]{2}$`)

// awaitExit also returns for a daemon that has exited but for a thread which a hung
// filesystem holds in the kernel. Its connections stay open for as long.
func awaitExit(ctx context.Context, watch *net.UnixConn, pid int) error {
	const poll = 200 * time.Millisecond

	waiting, stop := context.WithCancel(ctx)
	defer stop()

	go func() {
		for waiting.Err() == nil {
			time.Sleep(poll)
			if status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid)); exiting.Match(status) {
				stop()
			}
		}
	}()

	_ = control.AwaitExit(waiting, watch) // it fails only with its context
	return context.Cause(ctx)
}
