// Package fs mounts an archive with FUSE. It turns the kernel's calls into the
// archive's and errors into errnos, and keeps no file data of its own.
//
// It uses go-fuse's raw interface. The archive's inode numbers are stable and
// never used again, so they serve as node IDs, and memory does not grow with the
// number of files that the kernel remembers.
package fs

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/sirupsen/logrus"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/mountpoint"
	"github.com/fmsrfs/fmsrfs/internal/engine/inside"
)

const (
	typeName = mountpoint.TypeName
	maxIO    = 1 << 20
	// Read-ahead requests that may wait for the servers at once.
	maxBackground = 32
)

// Options change how an archive is mounted.
type Options struct {
	ReadOnly bool
	// AllowOther lets other users in, as far as the files' modes do.
	AllowOther bool
	// NoExec keeps the files from being run as programs.
	NoExec bool
	// At mounts a past point, read-only.
	At archive.Point
	// Snapshots mounts them all, read-only, each as NAME/TIME.
	Snapshots bool
}

// Mounted is a mount that is being served.
type Mounted struct {
	dir    string
	server *fuse.Server
	done   chan struct{}

	unmounting sync.Mutex // guards detached
	detached   bool       // what is at dir now is not ours
}

// Mount shows the archive at dir, which it creates if need be, and returns once
// that is usable. The archive must stay open until Wait returns. The process that
// serves a mount must not use it, or it can deadlock. Only one mount of an archive
// may be writable, since the kernel caches each one apart.
func Mount(a *archive.Archive, dir string, o Options) (*Mounted, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}

	if o.Snapshots && o.At != (archive.Point{}) {
		return nil, errkind.Invalidf("a mount shows either one point or all snapshots")
	}

	in := inside.Of(a)
	if err := mountpoint.Check(dir, in.Places...); err != nil {
		return nil, err
	}

	files, err := in.TreeAt(context.Background(), inside.Point(o.At))
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}

	system := newFileSystem(a, files, in.Logger)
	m := &Mounted{dir: dir, done: make(chan struct{})}

	options := fuseOptions(in, o.AllowOther, o.ReadOnly || o.Snapshots || files.Writable() != nil)
	if o.NoExec {
		options.Options = append(options.Options, "noexec")
	}
	var served fuse.RawFileSystem = system
	if o.Snapshots {
		served = newSnapshotSystem(system, in)
	}

	if m.server, err = fuse.NewServer(served, dir, options); err != nil {
		return nil, mountError(dir, o, err)
	}

	go m.serve(system, o.At == archive.Point{} && !o.Snapshots)
	if err := m.server.WaitMount(); err != nil {
		return nil, errors.Join(mountError(dir, o, err), m.Detach())
	}
	tuneReadAhead(dir)
	return m, nil
}

func fuseOptions(in inside.Parts, allowOther, readOnly bool) *fuse.MountOptions {
	options := &fuse.MountOptions{
		Name: typeName, FsName: in.Home, AllowOther: allowOther,
		MaxWrite: maxIO, MaxBackground: maxBackground, DisableSplice: true,
		Logger: log.New(debugWriter{in.Logger}, "fuse: ", 0),
	}

	// Checking modes costs a round trip a file, and refuses root nothing.
	if allowOther || os.Geteuid() != 0 {
		options.Options = append(options.Options, "default_permissions")
	}
	if readOnly {
		options.Options = append(options.Options, "ro")
	}

	tune(options, readOnly)
	return options
}

type debugWriter struct{ logger logrus.FieldLogger }

func (w debugWriter) Write(line []byte) (int, error) {
	w.logger.Debug(strings.TrimSpace(string(line)))
	return len(line), nil
}

func mountError(dir string, o Options, err error) error {
	hint := "check that this user may use /dev/fuse and owns the directory"
	if o.AllowOther && os.Geteuid() != 0 {
		hint = "--allow-other needs the line user_allow_other in /etc/fuse.conf"
	}
	return fmt.Errorf("cannot mount %s: %s; %s", dir, strings.TrimSpace(err.Error()), hint)
}

func (m *Mounted) serve(system *fileSystem, live bool) {
	defer close(m.done)

	if live {
		defer system.tree.Watch(m.invalidate)()
	}
	m.server.Serve()
	system.closeAll()
}

// invalidate ignores the answers: the kernel refuses what it has not cached.
func (m *Mounted) invalidate(dir uint64, name string, inode uint64) {
	if name != "" {
		m.server.EntryNotify(dir, name)
	}
	m.server.InodeNotify(dir, -1, 0)
	m.server.InodeNotify(inode, -1, 0)
}

// Unmount unmounts, and returns once all requests have ended. It fails with EBUSY
// while the mount is in use.
func (m *Mounted) Unmount() error {
	if err := m.unmount(false); err != nil {
		return err
	}
	m.Wait()
	return nil
}

// Detach takes the mount out of the directory tree at once. Files that are open
// are served until they are closed.
func (m *Mounted) Detach() error { return m.unmount(true) }

func (m *Mounted) unmount(lazily bool) error {
	m.unmounting.Lock()
	defer m.unmounting.Unlock()

	select {
	case <-m.done:
		return nil
	default:
	}

	if m.detached {
		return nil
	}
	err := mountpoint.Unmount(m.dir, lazily)
	if errors.Is(err, syscall.EBUSY) {
		return fmt.Errorf("%s is in use: %w", m.dir, syscall.EBUSY)
	}

	m.detached = err == nil
	return err
}

// Wait returns when the mount has ended, whoever unmounted it.
func (m *Mounted) Wait() { <-m.done }
