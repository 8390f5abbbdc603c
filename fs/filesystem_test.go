package fs

import (
	"fmt"
	"io"
	"os"
	"slices"
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/sirupsen/logrus"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// These tests stand in for the kernel. Those on real mounts are in internal/testing/e2e.

func unmounted(t *testing.T) (*fileSystem, *rig.Home) {
	h, logger := rig.New(t), logrus.New()
	logger.SetOutput(io.Discard)
	return newFileSystem(h.Archive, h.Tree, logger), h
}

func want(t *testing.T, got, wanted fuse.Status) {
	t.Helper()
	if got != wanted {
		t.Fatalf("got %v, want %v", got, wanted)
	}
}

func TestOnlyErrnosAboutTheRequestReachTheCaller(t *testing.T) {
	s, _ := unmounted(t)

	want(t, s.status(syscall.ENOENT), fuse.ENOENT)
	want(t, s.status(&os.PathError{Op: "open", Path: "spool/1", Err: syscall.ENOENT}), fuse.EIO)
	want(t, s.status(fmt.Errorf("the home's disk: %w", syscall.EDQUOT)), fuse.Status(syscall.ENOSPC))
	want(t, s.status(fmt.Errorf("here: %w", archive.ErrReadOnly)), fuse.EROFS)
	want(t, s.status(archive.ErrLost), fuse.EIO)
}

func TestAFileFromCreateToRelease(t *testing.T) {
	const gap = 1 << 20
	s, h := unmounted(t)

	var made fuse.CreateOut
	caller := fuse.InHeader{NodeId: tree.Root, Caller: fuse.Caller{Owner: fuse.Owner{Uid: 7, Gid: 8}}}
	want(t, s.Create(nil, &fuse.CreateIn{InHeader: caller, Mode: syscall.S_IFREG | 0o640}, "f", &made), fuse.OK)
	file := fuse.InHeader{NodeId: made.NodeId}

	_, status := s.Write(nil, &fuse.WriteIn{InHeader: file, Fh: made.Fh, Offset: gap}, []byte("end"))
	want(t, status, fuse.OK)
	want(t, s.Flush(nil, &fuse.FlushIn{InHeader: file, Fh: made.Fh}), fuse.OK)
	s.Release(nil, &fuse.ReleaseIn{InHeader: file, Fh: made.Fh})

	var found fuse.EntryOut
	want(t, s.Lookup(nil, &caller, "f", &found), fuse.OK)
	if a := found.Attr; a.Size != gap+3 || a.Blocks != blockSize/statBlock || a.Uid != 7 || a.Mode != syscall.S_IFREG|0o640 || len(s.files.open) > 0 {
		t.Errorf("got %v", &a)
	}
	h.Holds(rig.Files{"f": append(make([]byte, gap), "end"...)})
}

func TestAListingResumesAtAnyOffset(t *testing.T) {
	s, h := unmounted(t)
	names := []string{".", ".."}
	for i := range 700 {
		names = append(names, fmt.Sprintf("%03d", i))
		rig.Must(t, rig.Err(h.Tree.Create(tree.Root, names[len(names)-1], tree.Spec{Mode: syscall.S_IFIFO})))
	}

	var opened fuse.OpenOut
	want(t, s.OpenDir(nil, &fuse.OpenIn{InHeader: fuse.InHeader{NodeId: tree.Root}}, &opened), fuse.OK)

	for _, offset := range []uint64{0, 650, 3, 702, 0} {
		var got []string
		rig.Must(t, s.dirs.get(opened.Fh).each(offset, func(e fuse.DirEntry) (bool, error) {
			got = append(got, e.Name)
			return true, nil
		}))
		if !slices.Equal(got, names[offset:]) {
			t.Errorf("from %d: got %d names", offset, len(got))
		}
	}
}
