package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"

	"github.com/sirupsen/logrus"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/service/control"
)

// starterFD is where a new daemon finds its connection to the mount command. The
// first mount is an ordinary call on it, so errors and warnings reach the user.
const starterFD = 3

// spawn starts a daemon in a session of its own, and has it mount.
func spawn(ctx context.Context, c Client, request MountRequest, args []string) (MountResult, error) {
	// The daemon makes its log before it opens the home.
	if err := home.Dir(c.Home).CheckOwner(); err != nil {
		return MountResult{}, err
	}

	process, conn, err := launch(args)
	if err != nil {
		return MountResult{}, fmt.Errorf("start the daemon: %w; try --foreground", err)
	}

	result, err := mountOperation.method.Call(ctx, conn, c.Log, request)
	if err == nil || ctx.Err() != nil {
		return result, err
	}

	// A daemon that has refused ends cleanly. Anything else is a crash, which
	// another attempt would repeat.
	if crash := process.Wait(); crash != nil {
		return result, fmt.Errorf("the daemon failed to start (%w); see %s, or try --foreground", crash, filepath.Join(c.Home, logName))
	}

	return result, err
}

func launch(args []string) (*exec.Cmd, *net.UnixConn, error) {
	program, err := os.Executable()
	if err != nil {
		return nil, nil, err
	}

	pair, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	if err != nil {
		return nil, nil, err
	}

	ours, theirs := os.NewFile(uintptr(pair[0]), "daemon"), os.NewFile(uintptr(pair[1]), "starter")
	defer ours.Close()
	defer theirs.Close()

	closeInheritedOnExec()

	process := exec.Command(program, args...)
	process.Args[0] = "fmsrfs" // not the mount helper, whatever this file is called
	process.Dir = "/"
	process.ExtraFiles = []*os.File{theirs}
	process.SysProcAttr = &syscall.SysProcAttr{Setsid: true}

	conn, err := net.FileConn(ours)
	if err != nil {
		return nil, nil, err
	}

	if err := process.Start(); err != nil {
		return nil, nil, errors.Join(err, conn.Close())
	}

	return process, conn.(*net.UnixConn), nil
}

// closeInheritedOnExec keeps the caller's pipes and locks out of the daemon, which
// would hold them open for as long as the mount lasts.
func closeInheritedOnExec() {
	entries, _ := os.ReadDir("/dev/fd")

	for _, entry := range entries {
		if fd, err := strconv.Atoi(entry.Name()); err == nil && fd > syscall.Stderr {
			syscall.CloseOnExec(fd)
		}
	}
}

// ServeDetached is the life of the process that Mount starts. Failures go to the
// mount command or to the log in the home, and are not returned.
func ServeDetached(stop, hurry context.Context, c Client) error {
	inherited := os.NewFile(starterFD, "starter")

	conn, err := net.FileConn(inherited)
	if err != nil {
		return fmt.Errorf("only `fmsrfs mount` can start a daemon: %w", err)
	}
	_ = inherited.Close()

	c.Log.SetOutput(openLog(c.Home))
	c.Log.SetFormatter(&logrus.TextFormatter{DisableColors: true, FullTimestamp: true})

	d := answerStarter(conn, c)
	if d == nil {
		return nil
	}

	switch err := d.run(stop, hurry); {
	case err == nil:
		c.Log.Info("everything is on the servers; exiting")
	case errors.Is(err, archive.ErrDegraded):
		c.Log.Warn(err)
	default:
		c.Log.Error(err)
	}

	return nil
}

// answerStarter returns nil if the first mount failed.
func answerStarter(conn net.Conn, c Client) (d *Daemon) {
	server := control.NewServer()
	c.Log.AddHook(warningRelay{server})

	mountOperation.method.Handle(server, func(ctx context.Context, request MountRequest) (result MountResult, err error) {
		d, result, err = start(ctx, c, request)

		switch {
		case errors.Is(err, archive.ErrBusy):
			return result, control.ErrRetry
		case err == nil && ctx.Err() != nil: // the user gave up meanwhile
			d.mounts.removeAll()
			return result, ctx.Err()
		default:
			return result, err
		}
	})
	server.ServeConn(conn)

	return d
}
