package control

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"
)

const (
	socketName = "control.sock"

	// maxSocketPath is what fits in sun_path on every system.
	maxSocketPath = 103
)

// Dial connects to the process that serves a home.
func Dial(home string) (*net.UnixConn, error) {
	conn, err := withAddress(home, func(address *net.UnixAddr) (*net.UnixConn, error) {
		return net.DialUnix("unix", nil, address)
	})

	switch {
	case err == nil:
		return conn, nil
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("%s belongs to another user: %w; run the command as that user", home, fs.ErrPermission)
	case errors.Is(err, syscall.EAGAIN): // its backlog is full
		return nil, ErrRetry
	default:
		return nil, fmt.Errorf("%w: %w", ErrNoServer, err)
	}
}

// listen replaces whatever socket a killed process left. The caller holds the
// home's lock.
func listen(home string) (*net.UnixListener, error) {
	path := filepath.Join(home, socketName)
	_ = os.Remove(path)

	listener, err := withAddress(home, func(address *net.UnixAddr) (*net.UnixListener, error) {
		return net.ListenUnix("unix", address)
	})
	if err != nil {
		return nil, fmt.Errorf("create %s: %w; keep the home on a local filesystem that has free space", path, err)
	}

	// The listener's own address may be a path that is no longer valid.
	listener.SetUnlinkOnClose(false)

	if err := os.Chmod(path, 0o600); err != nil {
		return nil, errors.Join(err, listener.Close())
	}

	return listener, nil
}

// withAddress calls use with the socket's address. A home whose path is too long
// for one is reached through an open descriptor of it.
func withAddress[T any](home string, use func(*net.UnixAddr) (*T, error)) (*T, error) {
	path := filepath.Join(home, socketName)

	if len(path) > maxSocketPath {
		dir, err := os.Open(home)
		if err != nil {
			return nil, err
		}
		defer dir.Close()

		path = fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), socketName)
	}

	return use(&net.UnixAddr{Net: "unix", Name: path})
}
