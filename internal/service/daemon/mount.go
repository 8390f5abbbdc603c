package daemon

import (
	"context"
	"errors"
	"time"

	"github.com/fmsrfs/fmsrfs/fs"
	"github.com/fmsrfs/fmsrfs/internal/service/control"
)

// These are only ever called through a socket.
var (
	mountOperation        = Operation[MountRequest, MountResult]{method: "mount2", run: (*host).mount}
	awaitUnmountOperation = Operation[string, None]{method: "await", run: (*host).awaitUnmount}
)

// MountRequest asks for a mount.
type MountRequest struct {
	Dir     string // resolved
	Options fs.Options
	Listen  string // the health page's address, if one is wanted

	Settings
}

// Settings override the configuration where they are not zero. They hold for the
// whole daemon, so only its first mount can give them.
type Settings struct {
	CacheSize, SpoolSize  int64
	IdleAfter, CheckEvery time.Duration
	NoChecker             bool
}

// MountResult describes a mount that is ready for use.
type MountResult struct {
	MountPoint string `json:"mount_point"`
	PID        int    `json:"pid"`
	HealthURL  string `json:"health_url"`
}

// Mount mounts in the home's daemon. If there is none it starts one, detached, by
// running this program with args, which must lead to ServeDetached.
func Mount(ctx context.Context, c Client, request MountRequest, args []string) (MountResult, error) {
	return retry(ctx, c, func() (MountResult, error) {
		result, err := call(ctx, c, mountOperation.method, request)
		if errors.Is(err, control.ErrNoServer) {
			return spawn(ctx, c, request, args)
		}

		return result, err
	})
}

// MountForeground mounts, calls ready, and returns when the mount is gone and its
// data uploaded. The end of stop unmounts; the end of hurry skips the upload. This
// process becomes the home's daemon, unless it has one.
func MountForeground(stop, hurry context.Context, c Client, request MountRequest, ready func(MountResult)) error {
	var own *Daemon

	result, err := retry(stop, c, func() (result MountResult, err error) {
		result, err = call(stop, c, mountOperation.method, request)
		if errors.Is(err, control.ErrNoServer) {
			own, result, err = start(stop, c, request)
		}

		return result, err
	})
	if err != nil {
		return err
	}

	ready(result)
	notifyReady()

	if own != nil {
		return own.run(stop, hurry)
	}

	// However the wait ends, unmounting finishes the job: it also clears the mount
	// of a daemon that died, and syncs.
	_, _ = call(stop, c, awaitUnmountOperation.method, request.Dir)
	defer notifyStopping()()

	_, err = unmount(hurry, c, unmountRequest{Dir: request.Dir, Force: true})

	return err
}

func (h *host) mount(_ context.Context, request MountRequest) (MountResult, error) {
	if h.daemon == nil {
		return MountResult{}, control.ErrRetry
	}

	result, err := h.daemon.mount(request)
	if err == nil && request.Settings != (Settings{}) {
		h.daemon.log.Warn("the archive is already mounted, so the sizes and checker settings of its first mount stay in force")
	}

	return result, err
}

func (h *host) awaitUnmount(ctx context.Context, dir string) (None, error) {
	if h.daemon == nil {
		return None{}, nil
	}

	return None{}, h.daemon.mounts.await(ctx, dir)
}
