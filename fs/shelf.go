package fs

import (
	"fmt"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/inside"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

const (
	// A node ID is a slot in its upper bits, and an inode of that slot's snapshot below. The
	// directories above the snapshots are in slot 0.
	inodeBits = 40
	inodeMask = 1<<inodeBits - 1

	// snapshotLayout is a time as --at takes it.
	snapshotLayout = "2006-01-02T15:04:05"
)

// shelf knows the directories of a mount of all snapshots: one for each series, and in it one
// for each snapshot. Each keeps its number for the life of the mount.
type shelf struct {
	in   inside.Parts
	open func(*tree.Tree, uint64) *fileSystem

	mu        sync.Mutex // guards the fields below
	read      time.Time
	snapshots []local.NamedPoint
	series    []string // by node ID, from 2 on
	slots     []slot   // from 1 on
	slotOf    map[uint64]uint64
}

// slot is a snapshot that the kernel has been told of.
type slot struct {
	*fileSystem
	series uint64
}

// list returns the names in the root or in a series, with their node IDs.
func (s *shelf) list(dir uint64) (entries []catalog.Entry, newest time.Time, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()

	if time.Since(s.read) > cacheTime/4 {
		if s.snapshots, err = s.in.Snapshots(); err != nil {
			return nil, newest, err
		}
		s.read = time.Now()
	}

	taken := make(map[string]bool)
	for _, snapshot := range s.snapshots {
		entry := catalog.Entry{Name: snapshot.Name, Inode: s.seriesID(snapshot.Name), Type: syscall.S_IFDIR}
		if dir != tree.Root && dir != entry.Inode {
			continue
		}

		if newest = snapshot.Time; dir != tree.Root {
			entry.Name, entry.Inode = snapshot.Time.Local().Format(snapshotLayout), s.slotFor(snapshot)<<inodeBits|tree.Root
			if taken[entry.Name] {
				entry.Name += fmt.Sprintf(".%d", snapshot.Number)
			}
		}
		if !taken[entry.Name] {
			taken[entry.Name], entries = true, append(entries, entry)
		}
	}
	return entries, newest, nil
}

func (s *shelf) seriesID(name string) uint64 {
	if !slices.Contains(s.series, name) {
		s.series = append(s.series, name)
	}
	return tree.Root + 1 + uint64(slices.Index(s.series, name))
}

func (s *shelf) slotFor(snapshot local.NamedPoint) uint64 {
	if s.slotOf[snapshot.Number] == 0 {
		number := uint64(len(s.slots) + 1)
		s.slots = append(s.slots, slot{s.open(s.in.TreeOf(snapshot.Point), number<<inodeBits), s.seriesID(snapshot.Name)})
		s.slotOf[snapshot.Number] = number
	}
	return s.slotOf[snapshot.Number]
}

// enter returns the snapshot that a request is about, and makes the node ID an inode of its
// tree. It is false for a directory above the snapshots.
func (s *shelf) enter(in *fuse.InHeader) (slot, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()

	number := in.NodeId >> inodeBits
	if number == 0 || number > uint64(len(s.slots)) {
		return slot{}, false
	}

	in.NodeId &= inodeMask
	return s.slots[number-1], true
}

// node describes a directory above the snapshots.
func (s *shelf) node(dir uint64) (tree.Node, error) {
	entries, newest, err := s.list(dir)
	if newest.IsZero() {
		newest = time.Now()
	}

	return tree.Node{Number: dir, Inode: catalog.Inode{
		Mode: syscall.S_IFDIR | 0o555, UID: uint32(os.Getuid()), GID: uint32(os.Getgid()), Links: uint32(2 + len(entries)),
		Accessed: newest, Modified: newest, Changed: newest,
	}}, err
}
