package fs

import (
	"errors"
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

const (
	entriesPerRead = 256
	// The kernel often asks again for entries that did not fit its caller's buffer.
	entriesKept = 4096
)

// dirStream is an open directory. It goes on from the last name that it gave, so
// names that come and go meanwhile never make it skip or repeat another.
type dirStream struct {
	tree      *tree.Tree
	dir, base uint64

	mu      sync.Mutex // guards the fields below
	first   uint64     // the offset of entries[0]
	entries []catalog.Entry
	after   string
	ended   bool
}

func (d *dirStream) rewind() error {
	n, err := d.tree.Stat(d.dir)

	d.first, d.after, d.ended = 0, "", false
	d.entries = []catalog.Entry{
		{Name: ".", Inode: d.dir, Type: syscall.S_IFDIR},
		{Name: "..", Inode: n.Parent, Type: syscall.S_IFDIR},
	}
	return err
}

// at returns the entry at an offset, and false at the end.
func (d *dirStream) at(offset uint64) (catalog.Entry, bool, error) {
	if offset == 0 || offset < d.first || d.entries == nil {
		if err := d.rewind(); err != nil {
			return catalog.Entry{}, false, err
		}
	}

	for offset-d.first >= uint64(len(d.entries)) {
		if d.ended {
			return catalog.Entry{}, false, nil
		}

		more, err := d.tree.ReadDir(d.dir, d.after, entriesPerRead)
		if err != nil {
			return catalog.Entry{}, false, err
		}
		if d.ended = len(more) < entriesPerRead; len(more) > 0 {
			d.after = more[len(more)-1].Name
		}

		dropped := max(len(d.entries)-entriesKept, 0)
		d.entries, d.first = append(d.entries[dropped:], more...), d.first+uint64(dropped)
	}
	return d.entries[offset-d.first], true, nil
}

// each visits the entries from an offset on, until add says that the answer is full.
func (d *dirStream) each(offset uint64, add func(fuse.DirEntry) (bool, error)) error {
	d.mu.Lock()
	defer d.mu.Unlock()

	for ; ; offset++ {
		entry, more, err := d.at(offset)
		if more {
			more, err = add(fuse.DirEntry{Name: entry.Name, Ino: d.base + entry.Inode, Mode: entry.Type, Off: offset + 1})
		}
		if err != nil || !more {
			return err
		}
	}
}

func (s *fileSystem) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	s.tree.Activity.Touch()
	out.Fh = s.dirs.add(&dirStream{tree: s.tree, dir: in.NodeId, base: s.base})
	return fuse.OK
}

func (s *fileSystem) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return s.status(s.dirs.get(in.Fh).each(in.Offset, func(entry fuse.DirEntry) (bool, error) {
		return out.AddDirEntry(entry), nil
	}))
}

func (s *fileSystem) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return s.status(s.dirs.get(in.Fh).each(in.Offset, func(entry fuse.DirEntry) (bool, error) {
		details := out.AddDirLookupEntry(entry)
		if details == nil || !tree.ValidName(entry.Name) {
			return details != nil, nil
		}

		// The name may have changed hands since it was listed. Without details the
		// kernel looks it up by itself.
		n, err := s.tree.Lookup(in.NodeId, entry.Name)
		if err == nil && s.base+n.Number == entry.Ino {
			s.entry(details, n, nil)
		} else if errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ESTALE) {
			err = nil
		}
		return true, err
	}))
}

func (s *fileSystem) ReleaseDir(in *fuse.ReleaseIn) { s.dirs.take(in.Fh) }

func (s *fileSystem) FsyncDir(<-chan struct{}, *fuse.FsyncIn) fuse.Status {
	return s.status(s.tree.Sync())
}
