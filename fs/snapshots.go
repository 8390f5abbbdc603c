package fs

import (
	"cmp"
	"slices"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/inside"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// snapshotSystem answers the kernel for a mount of all snapshots. It passes each request to
// the snapshot that it is about. The mount is read-only, so none comes that would write.
type snapshotSystem struct {
	fuse.RawFileSystem
	shelf *shelf
	// top answers what is the same for all, and names the errors.
	top *fileSystem
}

var _ fuse.RawFileSystem = (*snapshotSystem)(nil)

func newSnapshotSystem(top *fileSystem, in inside.Parts) *snapshotSystem {
	open := func(files *tree.Tree, base uint64) *fileSystem {
		system := newFileSystem(top.archive, files, top.logger)
		system.base = base
		return system
	}
	return &snapshotSystem{fuse.NewDefaultRawFileSystem(), &shelf{in: in, open: open, slotOf: make(map[uint64]uint64)}, top}
}

func (*snapshotSystem) String() string { return typeName }

func (s *snapshotSystem) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	dir := in.NodeId
	switch slot, inside := s.shelf.enter(in); {
	case inside && name == ".." && in.NodeId == tree.Root:
		return s.describe(slot.series, out)
	case inside:
		return slot.Lookup(cancel, in, name, out)
	case name == ".":
		return s.describe(dir, out)
	case name == "..":
		return s.describe(tree.Root, out)
	}

	entries, _, err := s.shelf.list(dir)
	if i := slices.IndexFunc(entries, func(e catalog.Entry) bool { return e.Name == name }); i >= 0 {
		return s.describe(entries[i].Inode, out)
	}
	return s.top.status(cmp.Or(err, error(syscall.ENOENT)))
}

func (s *snapshotSystem) describe(id uint64, out *fuse.EntryOut) fuse.Status {
	in := fuse.InHeader{NodeId: id}
	if slot, inside := s.shelf.enter(&in); inside {
		return slot.Lookup(nil, &in, ".", out)
	}

	n, err := s.shelf.node(id)
	return s.top.entry(out, n, err)
}

func (s *snapshotSystem) GetAttr(cancel <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	if slot, inside := s.shelf.enter(&in.InHeader); inside {
		return slot.GetAttr(cancel, in, out)
	}

	n, err := s.shelf.node(in.NodeId)
	return s.top.attr(out, n, err)
}

func (s *snapshotSystem) OpenDir(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if slot, inside := s.shelf.enter(&in.InHeader); inside {
		return slot.OpenDir(cancel, in, out)
	}
	return fuse.OK
}

func (s *snapshotSystem) ReadDir(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	if slot, inside := s.shelf.enter(&in.InHeader); inside {
		return slot.ReadDir(cancel, in, out)
	}
	return s.readShelf(in, out.AddDirEntry)
}

func (s *snapshotSystem) ReadDirPlus(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	if slot, inside := s.shelf.enter(&in.InHeader); inside {
		return slot.ReadDirPlus(cancel, in, out)
	}
	return s.readShelf(in, func(entry fuse.DirEntry) bool { return out.AddDirLookupEntry(entry) != nil })
}

func (s *snapshotSystem) readShelf(in *fuse.ReadIn, add func(fuse.DirEntry) bool) fuse.Status {
	entries, _, err := s.shelf.list(in.NodeId)
	entries = append([]catalog.Entry{{Name: ".", Inode: in.NodeId}, {Name: "..", Inode: tree.Root}}, entries...)

	for i := in.Offset; i < uint64(len(entries)); i++ {
		if !add(fuse.DirEntry{Name: entries[i].Name, Ino: entries[i].Inode, Mode: syscall.S_IFDIR, Off: i + 1}) {
			break
		}
	}
	return s.top.status(err)
}

func (s *snapshotSystem) ReleaseDir(in *fuse.ReleaseIn) {
	if slot, inside := s.shelf.enter(&in.InHeader); inside {
		slot.ReleaseDir(in)
	}
}

func (s *snapshotSystem) Access(cancel <-chan struct{}, in *fuse.AccessIn) fuse.Status {
	if slot, inside := s.shelf.enter(&in.InHeader); inside {
		return slot.Access(cancel, in)
	}
	return fuse.OK
}

func (s *snapshotSystem) GetXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	if slot, inside := s.shelf.enter(in); inside {
		return slot.GetXAttr(cancel, in, name, dest)
	}
	return 0, errNoXattr
}

func (s *snapshotSystem) ListXAttr(cancel <-chan struct{}, in *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	if slot, inside := s.shelf.enter(in); inside {
		return slot.ListXAttr(cancel, in, dest)
	}
	return 0, fuse.OK
}

func (s *snapshotSystem) StatFs(cancel <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	return s.top.StatFs(cancel, in, out)
}

// The kernel asks the rest of files only, which are all in snapshots.

func (s *snapshotSystem) holder(in *fuse.InHeader) slot {
	slot, _ := s.shelf.enter(in)
	return slot
}

func (s *snapshotSystem) Readlink(cancel <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	return s.holder(in).Readlink(cancel, in)
}

func (s *snapshotSystem) Open(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return s.holder(&in.InHeader).Open(cancel, in, out)
}

func (s *snapshotSystem) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	return s.holder(&in.InHeader).Read(cancel, in, buf)
}

func (s *snapshotSystem) Lseek(cancel <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	return s.holder(&in.InHeader).Lseek(cancel, in, out)
}

func (s *snapshotSystem) Release(cancel <-chan struct{}, in *fuse.ReleaseIn) {
	s.holder(&in.InHeader).Release(cancel, in)
}
