package daemon

import (
	"context"
	"errors"
	"os"
	"sync"
	"sync/atomic"

	"github.com/sirupsen/logrus"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/home"
)

var errSkipped = errors.New("the last upload was cut short; what is not on the servers stays in the spool, until the next mount or `fmsrfs sync`")

// Daemon is this process as the server of a home's mounts.
type Daemon struct {
	host   *host
	mounts *mountSet
	log    logrus.FieldLogger
	home   home.Dir
	// leave ends the daemon's own attendance, if it was started without a mount.
	leave func()

	// An umount command syncs by itself, to learn the outcome. It holds unmounting
	// for reading, and leaves the outcome so that the drain is not done twice.
	unmounting sync.RWMutex
	drained    atomic.Pointer[error]
}

// start opens the archive and makes its first mount, if the request names a directory.
func start(ctx context.Context, c Client, request MountRequest) (*Daemon, MountResult, error) {
	h, err := openHost(ctx, c, archive.Options{
		CacheSize:  request.CacheSize,
		SpoolSize:  request.SpoolSize,
		IdleAfter:  request.IdleAfter,
		CheckEvery: request.CheckEvery,
		Checker:    !request.NoChecker,
	})
	if err != nil {
		return nil, MountResult{}, err
	}

	d := &Daemon{host: h, mounts: newMountSet(h.archive, c.Log), log: c.Log, home: home.Dir(c.Home), leave: func() {}}
	h.daemon = d

	result, err := d.mount(request)
	if err == nil {
		err = h.server.Listen(c.Home)
	}
	if err != nil {
		d.leave()
		d.mounts.removeAll()
		return nil, MountResult{}, errors.Join(err, h.close(ctx))
	}

	return d, result, nil
}

func (d *Daemon) mount(request MountRequest) (MountResult, error) {
	if request.Dir == "" {
		pageURL, leave, err := d.mounts.attend(request.Listen)
		if err == nil {
			d.leave = leave
		}
		return MountResult{PID: os.Getpid(), HealthURL: pageURL}, err
	}

	pageURL, err := d.mounts.add(request)
	if err == nil && !request.Options.ReadOnly {
		_ = d.home.RememberMountPoint(request.Dir) // it only serves warnings
	}
	return MountResult{MountPoint: request.Dir, PID: os.Getpid(), HealthURL: pageURL}, err
}

// run serves until the last mount is gone or stop ends, uploads what is pending
// unless hurry ends, and frees the home. Its error is the upload's outcome.
func (d *Daemon) run(stop, hurry context.Context) error {
	select {
	case <-d.mounts.empty:
	case <-stop.Done():
	}

	defer notifyStopping()()

	// A second signal also ends the sync of an umount command, which drain awaits.
	defer context.AfterFunc(hurry, func() { d.host.server.Shutdown(hurry) })()

	// Unmounting can block, as when a container holds a copy of the mount.
	unmounted := make(chan struct{})
	go func() {
		d.leave()
		d.mounts.removeAll()
		close(unmounted)
	}()

	err := errSkipped

	select {
	case <-unmounted:
		err = d.drain(hurry)
	case <-hurry.Done():
	}

	grace, cancel := context.WithTimeout(hurry, guestGrace)
	defer cancel()

	// An archive must not be closed under a detached mount's open files. Exiting
	// without closing is as safe as a kill, and frees the home too.
	if !d.mounts.quiet() {
		d.host.server.Shutdown(grace)
		return err
	}

	return errors.Join(err, d.host.close(grace))
}

func (d *Daemon) drain(ctx context.Context) error {
	d.unmounting.Lock()
	outcome := d.drained.Load()
	d.unmounting.Unlock()

	if outcome != nil {
		return *outcome
	}

	if status, err := d.host.archive.Status(ctx, archive.StatusOptions{}); err == nil && status.PendingBytes > 0 {
		d.log.Infof("uploading %s before leaving; a second signal skips this", units.FormatSize(status.PendingBytes))
	}

	_, err := d.host.flush(ctx)
	if err != nil && ctx.Err() != nil {
		return errSkipped
	}

	return err
}

// unmount is the daemon's half of the umount command. Unmounting comes first, so
// that nothing can be written after the sync.
func (d *Daemon) unmount(ctx context.Context, request unmountRequest) (UnmountResult, error) {
	d.unmounting.RLock()
	defer d.unmounting.RUnlock()

	if err := d.mounts.remove(request.Dir, request.Force); err != nil {
		return UnmountResult{}, err
	}

	result := UnmountResult{Unmounted: true}
	if d.mounts.isLeaving("") {
		result.LeavingPID = os.Getpid()
	}

	var err error

	result.SyncResult, err = d.host.flush(ctx)
	if result.LeavingPID != 0 && ctx.Err() == nil {
		d.drained.Store(&err)
	}

	return result, err
}

// flush is a sync on the way out. A read-only home owes none.
func (h *host) flush(ctx context.Context) (archive.SyncResult, error) {
	result, err := h.archive.Sync(ctx)
	if h.archive.ReadOnly() && result.PendingBytes == 0 {
		return result, nil
	}

	return result, err
}
