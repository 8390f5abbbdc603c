package daemon

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/fs"
	"github.com/fmsrfs/fmsrfs/internal/base/mountpoint"
	"github.com/fmsrfs/fmsrfs/internal/base/paths"
	"github.com/fmsrfs/fmsrfs/internal/base/sched"
	"github.com/fmsrfs/fmsrfs/internal/service/control"
	"github.com/fmsrfs/fmsrfs/internal/service/statuspage"
)

// go-fuse has a reader for each core up to this many, and a few more.
const maxReaders, spareReaders = 16, 2

// mount is one mount point, with its health page if it has one.
type mount struct {
	*fs.Mounted

	writable bool
	page     *statuspage.Server
	gone     chan struct{} // closed when it has left the set
}

// mountSet is a daemon's mounts. Once it has become empty it takes no more.
type mountSet struct {
	archive *archive.Archive
	log     logrus.FieldLogger
	empty   chan struct{} // closed with the last mount

	// serving counts the mounts that can get requests, which detached ones can.
	serving sync.WaitGroup

	changing sync.Mutex // held across a mount, so that closing cannot miss one

	mu    sync.Mutex // guards the fields below
	byDir map[string]*mount
	// attendants keep the daemon running without a mount.
	attendants     int
	ending, closed bool
}

func newMountSet(a *archive.Archive, log logrus.FieldLogger) *mountSet {
	return &mountSet{archive: a, log: log, empty: make(chan struct{}), byDir: map[string]*mount{}}
}

func (s *mountSet) dirs() []string {
	s.mu.Lock()
	defer s.mu.Unlock()

	return slices.Sorted(maps.Keys(s.byDir))
}

func (s *mountSet) find(dir string) *mount {
	s.mu.Lock()
	defer s.mu.Unlock()

	return s.byDir[dir]
}

// isLeaving also looks for mounts that the kernel has dropped but whose end has
// not arrived here yet. A new mount then belongs to the next daemon.
func (s *mountSet) isLeaving(dir string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()

	if s.byDir[dir] != nil {
		_, mounted := mountpoint.Find(dir)
		return !mounted
	}

	return s.closed
}

// add mounts, and returns the address of the health page if one was asked for.
func (s *mountSet) add(request MountRequest) (pageURL string, err error) {
	s.changing.Lock()
	defer s.changing.Unlock()

	if s.isLeaving(request.Dir) {
		return "", control.ErrRetry
	}

	if dir := paths.Holder(s.dirs(), request.Dir); dir == request.Dir {
		return "", fmt.Errorf("the archive is already mounted at %s; use it, or run `fmsrfs umount` on it first", dir)
	} else if dir != "" {
		return "", fmt.Errorf("%s is inside this archive's mount at %s; choose a directory outside it", request.Dir, dir)
	}

	m := &mount{gone: make(chan struct{}), writable: !request.Options.ReadOnly && !request.Options.Snapshots && request.Options.At == archive.Point{}}
	if m.writable && !s.archive.ReadOnly() {
		if err := s.admitWriter(); err != nil {
			return "", err
		}
	}

	if pageURL, err = m.openPage(request.Listen, s.archive); err != nil {
		return "", err
	}

	if m.Mounted, err = fs.Mount(s.archive, request.Dir, request.Options); err != nil {
		m.closePage()
		return "", err
	}

	// Not sooner: go-fuse keeps a reader of /dev/fuse for each processor that it sees.
	sched.AllowForWaiting(min(sched.Cores(), maxReaders) + spareReaders)

	s.mu.Lock()
	s.byDir[request.Dir] = m
	s.mu.Unlock()

	s.log.Infof("mounted at %s", request.Dir)

	s.serving.Go(func() {
		m.Wait()
		s.forget(request.Dir, m)
	})

	return pageURL, nil
}

// admitWriter keeps to one writable mount. The kernel would cache each one's sizes
// and pages apart, so that an append through one overwrote the other's.
func (s *mountSet) admitWriter() error {
	for _, dir := range s.dirs() {
		if m := s.find(dir); m == nil || !m.writable {
			continue
		}
		if s.isLeaving(dir) {
			return control.ErrRetry
		}

		return fmt.Errorf("the archive is already mounted for writing at %s; use that, or add --read-only", dir)
	}

	return nil
}

// forget drops a mount that has been unmounted, unless that was done before.
func (s *mountSet) forget(dir string, m *mount) {
	s.changing.Lock()
	defer s.changing.Unlock()

	if s.find(dir) != m {
		return
	}

	m.closePage()
	s.log.Infof("unmounted %s", dir)

	s.mu.Lock()
	defer s.mu.Unlock()

	delete(s.byDir, dir)

	s.closeIfEmpty()
	close(m.gone)
}

// closeIfEmpty needs s.mu.
func (s *mountSet) closeIfEmpty() {
	if len(s.byDir) == 0 && (s.attendants == 0 || s.ending) && !s.closed {
		s.closed = true
		close(s.empty)
	}
}

// remove unmounts. With force, a mount that is in use is detached: it vanishes
// from the tree, and its open files fail once the daemon has gone.
func (s *mountSet) remove(dir string, force bool) error {
	m := s.find(dir)
	if m == nil {
		return nil
	}

	err := m.Unmount()
	if err != nil && force {
		s.log.Warnf("%s is in use, so it is being detached; files that are still open may be incomplete", dir)
		err = m.Detach()
	}

	// Someone else may have unmounted it in the same moment.
	if _, mounted := mountpoint.Find(dir); err == nil || !mounted {
		s.forget(dir, m)
		return nil
	}

	if errors.Is(err, syscall.EBUSY) {
		return fmt.Errorf("%s is busy; close the files and leave the directories in it (`fuser -vm` lists who has them), then try again", dir)
	}

	return fmt.Errorf("unmount %s: %w", dir, err)
}

// removeAll empties the set whatever happens, so that the daemon can leave.
func (s *mountSet) removeAll() {
	s.changing.Lock()
	s.mu.Lock()
	s.ending = true
	s.closeIfEmpty()
	s.mu.Unlock()
	s.changing.Unlock()

	for dirs := s.dirs(); len(dirs) > 0; dirs = s.dirs() {
		m := s.find(dirs[0])

		if err := s.remove(dirs[0], true); err != nil {
			s.log.Warnf("%v; run `fmsrfs umount` on it afterwards", err)
			s.forget(dirs[0], m)
		}
	}
}

// quiet reports whether all requests from the kernel end within a moment.
func (s *mountSet) quiet() bool {
	ended := make(chan struct{})

	go func() {
		s.serving.Wait()
		close(ended)
	}()

	select {
	case <-ended:
		return true
	case <-time.After(time.Second):
		return false
	}
}

// await returns when a directory is no longer mounted.
func (s *mountSet) await(ctx context.Context, dir string) error {
	m := s.find(dir)
	if m == nil {
		return nil
	}

	select {
	case <-m.gone:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (m *mount) openPage(listen string, a *archive.Archive) (url string, err error) {
	if listen == "" {
		return "", nil
	}
	if m.page, err = statuspage.Listen(listen, a.Status); err != nil {
		return "", err
	}
	return m.page.URL(), nil
}

func (m *mount) closePage() {
	if m.page != nil {
		_ = m.page.Close()
	}
}
