package fs

import (
	"context"
	"errors"
	"math"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/sirupsen/logrus"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

const (
	// cacheTime is how long the kernel trusts a name or attributes. A follower's
	// mount lags by this much more.
	cacheTime = time.Second

	blockSize = 4096
	statBlock = 512
	// bestIO sizes cp's buffer. It is mapped for each file, and a larger one copies small files more slowly.
	bestIO = 128 << 10
	// freeSpace is what statfs reports, since clouds state no capacity.
	freeSpace = 1 << 50
)

// fileSystem answers the kernel. It ignores the requests' cancel channels: any
// signal to the caller closes them, and few programs expect EINTR from a file.
type fileSystem struct {
	fuse.RawFileSystem

	ctx     context.Context
	server  *fuse.Server
	archive *archive.Archive
	tree    *tree.Tree
	logger  logrus.FieldLogger
	// base is added to inode numbers, where several trees share a mount.
	base uint64

	files handles[*tree.File]
	dirs  handles[*dirStream]
}

var _ fuse.RawFileSystem = (*fileSystem)(nil)

func newFileSystem(a *archive.Archive, files *tree.Tree, logger logrus.FieldLogger) *fileSystem {
	return &fileSystem{RawFileSystem: fuse.NewDefaultRawFileSystem(), ctx: context.Background(), archive: a, tree: files, logger: logger}
}

func (s *fileSystem) Init(server *fuse.Server) { s.server = server }

// expire has the kernel ask again for attributes that changed without its knowing.
// It refuses if it has none, which is as good.
func (s *fileSystem) expire(inode uint64) { s.server.InodeNotify(inode, -1, 0) }

func (*fileSystem) String() string { return typeName }

// closeAll closes what the kernel left open when the mount ended.
func (s *fileSystem) closeAll() {
	for _, file := range s.files.takeAll() {
		s.status(file.Close(s.ctx))
	}
}

// status passes on the errnos that describe the caller's request. Any other error
// is EIO, even if it wraps an errno of the local disk or a server.
func (s *fileSystem) status(err error) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	if errno, ok := err.(syscall.Errno); ok { //nolint:errorlint // only the tree returns bare errnos
		return fuse.Status(errno)
	}

	switch {
	case errors.Is(err, tree.ErrNoXattr):
		return errNoXattr
	case errors.Is(err, archive.ErrReadOnly):
		return fuse.EROFS
	}

	s.logger.WithError(err).Error("a file operation failed")
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		return fuse.Status(syscall.ENOSPC)
	}
	return fuse.EIO
}

func (s *fileSystem) entry(out *fuse.EntryOut, n tree.Node, err error) fuse.Status {
	if err == nil {
		n.Number += s.base
		out.NodeId = n.Number
		out.SetEntryTimeout(cacheTime)
		out.SetAttrTimeout(cacheTime)
		fillAttr(&out.Attr, n)
	}
	return s.status(err)
}

func (s *fileSystem) attr(out *fuse.AttrOut, n tree.Node, err error) fuse.Status {
	if err == nil {
		n.Number += s.base
		out.SetTimeout(cacheTime)
		fillAttr(&out.Attr, n)
	}
	return s.status(err)
}

func fillAttr(attr *fuse.Attr, n tree.Node) {
	*attr = fuse.Attr{
		Ino: n.Number, Mode: n.Mode, Nlink: n.Links, Rdev: n.Device, Owner: fuse.Owner{Uid: n.UID, Gid: n.GID},
		Size: uint64(n.Size), Blocks: uint64((n.Stored + blockSize - 1) / blockSize * (blockSize / statBlock)),
		Blksize: bestIO,
	}
	if n.IsDir() {
		attr.Size, attr.Blksize = blockSize, blockSize
	}
	attr.SetTimes(&n.Accessed, &n.Modified, &n.Changed)
}

func (s *fileSystem) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	status, err := s.archive.Status(s.ctx, archive.StatusOptions{})
	if err != nil {
		return s.status(err)
	}
	inodes, err := s.tree.Inodes()

	*out = fuse.StatfsOut{
		Bsize: blockSize, Frsize: blockSize, NameLen: tree.MaxName,
		Blocks: uint64(freeSpace+status.DataBytes+status.PendingBytes) / blockSize,
		Bfree:  freeSpace / blockSize, Bavail: freeSpace / blockSize,
		Files: inodes + math.MaxInt32, Ffree: math.MaxInt32,
	}
	return s.status(err)
}

// handles gives numbers to open files or directories.
type handles[T any] struct {
	mu   sync.Mutex
	last uint64
	open map[uint64]T
}

func (h *handles[T]) add(value T) uint64 {
	h.mu.Lock()
	defer h.mu.Unlock()

	if h.open == nil {
		h.open = make(map[uint64]T)
	}
	h.last++
	h.open[h.last] = value
	return h.last
}

func (h *handles[T]) get(handle uint64) T {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.open[handle]
}

func (h *handles[T]) take(handle uint64) T {
	h.mu.Lock()
	defer h.mu.Unlock()

	defer delete(h.open, handle)
	return h.open[handle]
}

func (h *handles[T]) takeAll() map[uint64]T {
	h.mu.Lock()
	defer h.mu.Unlock()

	all := h.open
	h.open = nil
	return all
}
