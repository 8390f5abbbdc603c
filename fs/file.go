package fs

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// The modes of fallocate.
const (
	keepSize  = 0x01
	punchHole = 0x02
	zeroRange = 0x10
)

func (s *fileSystem) open(number uint64, flags uint32, out *fuse.OpenOut) error {
	file, err := s.tree.Open(number)
	if err != nil {
		return err
	}

	out.Fh = s.files.add(file)
	if flags&syscall.O_ACCMODE == syscall.O_RDONLY {
		out.OpenFlags |= fuse.FOPEN_NOFLUSH
	}
	return nil
}

func (s *fileSystem) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if err := s.tree.Writable(); err != nil && in.Flags&syscall.O_ACCMODE != syscall.O_RDONLY {
		return s.status(err)
	}
	return s.status(s.open(in.NodeId, in.Flags, out))
}

func (s *fileSystem) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	n, err := s.tree.Create(in.NodeId, name, spec(&in.InHeader, syscall.S_IFREG|in.Mode&tree.PermissionBits, createUmask(in)))
	if err == nil {
		err = s.open(n.Number, in.Flags, &out.OpenOut)
	}

	// What is copied in is seldom read soon. Going around the page cache saves a copy,
	// and the kernel's search for privileges to drop before each write.
	if in.Flags&syscall.O_ACCMODE == syscall.O_WRONLY && !isPrivileged(n) {
		out.OpenFlags |= fuse.FOPEN_DIRECT_IO
	}
	return s.entry(&out.EntryOut, n, err)
}

func (s *fileSystem) Tmpfile(_ <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	n, err := s.tree.CreateUnnamed(in.NodeId, spec(&in.InHeader, syscall.S_IFREG|in.Mode&tree.PermissionBits, createUmask(in)))
	if err == nil {
		err = s.open(n.Number, in.Flags, &out.OpenOut)
	}

	n.Links = 1 // the kernel takes one off
	return s.entry(&out.EntryOut, n, err)
}

func (s *fileSystem) Read(_ <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	n, err := s.files.get(in.Fh).ReadAt(s.ctx, buf[:min(int(in.Size), len(buf))], int64(in.Offset))
	if err != nil {
		return nil, s.status(err)
	}
	return fuse.ReadResultData(buf[:n]), fuse.OK
}

func (s *fileSystem) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	if in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
		if err := s.dropPrivileges(&in.InHeader); err != nil {
			return 0, s.status(err)
		}
	}

	if err := s.files.get(in.Fh).WriteAt(s.ctx, data, int64(in.Offset)); err != nil {
		return 0, s.status(err)
	}
	return uint32(len(data)), fuse.OK
}

// Flush is close(2), whose error reaches the caller.
func (s *fileSystem) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	return s.status(s.files.get(in.Fh).Flush(s.ctx))
}

func (s *fileSystem) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	s.status(s.files.take(in.Fh).Close(s.ctx))
}

func (s *fileSystem) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return s.status(s.files.get(in.Fh).Sync(s.ctx))
}

func (s *fileSystem) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	file := s.files.get(in.Fh)

	seek := file.NextHole
	if in.Whence == unix.SEEK_DATA {
		seek = file.NextData
	}

	offset, err := seek(s.ctx, int64(in.Offset))
	out.Offset = uint64(offset)
	return s.status(err)
}

// Fallocate reserves nothing: space is taken only when content is written.
func (s *fileSystem) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	file, start, end := s.files.get(in.Fh), int64(in.Offset), int64(in.Offset+in.Length)

	switch {
	case in.Mode&^(keepSize|punchHole|zeroRange) != 0:
		return fuse.ENOTSUP
	case in.Mode&(punchHole|zeroRange) != 0:
		if err := file.PunchHole(s.ctx, start, end); err != nil {
			return s.status(err)
		}
	}

	if in.Mode&keepSize != 0 {
		return fuse.OK
	}
	return s.status(file.Allocate(s.ctx, end))
}
