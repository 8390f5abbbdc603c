package transfer_test

import (
	"bytes"
	"encoding/hex"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

func write(t *testing.T, path, content string) {
	t.Helper()
	rig.Must(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(content), 0o600)))
}

func backUp(t *testing.T, h *rig.Home, src, dest string) {
	t.Helper()
	rig.Must(t, rig.Err(h.Backup(h.Ctx, src, dest, archive.BackupOptions{})))
}

func TestASecondWriteThroughAMappingIsNoticed(t *testing.T) {
	// This is on a disk, where the usual temporary directory may be in memory.
	dir, err := os.MkdirTemp("/var/tmp", "fmsrfs-test-")
	rig.Must(t, err)
	defer os.RemoveAll(dir)

	h := rig.New(t)
	write(t, dir+"/db", "0000")
	file, err := os.OpenFile(dir+"/db", os.O_RDWR, 0)
	rig.Must(t, err)
	defer file.Close()
	mapped, err := unix.Mmap(int(file.Fd()), 0, 4, unix.PROT_WRITE, unix.MAP_SHARED)
	rig.Must(t, err)

	for _, content := range []string{"1111", "2222"} {
		copy(mapped, content)
		backUp(t, h, dir, "d")
	}
	rig.Must(t, unix.Munmap(mapped))
	h.Holds(rig.Files{"d/db": []byte("2222")})
}

func TestABackupFollowsItsSourceFromDirectoryToFile(t *testing.T) {
	h, src := rig.New(t), t.TempDir()+"/t"
	write(t, src+"/a", "a")
	backUp(t, h, src, "t")

	rig.Must(t, os.RemoveAll(src))
	write(t, src, "file")
	backUp(t, h, src, "t")
	h.Holds(rig.Files{"t": []byte("file")})
}

func TestHistoryHasWhatACommandRemovesBeforeItsCommit(t *testing.T) {
	h := rig.New(t)
	data := h.Store("f", 100)
	rig.Must(t, rig.Err(h.Archive.Remove(h.Ctx, []string{"f"}, archive.RemoveOptions{})))

	status, err := h.Status(h.Ctx, archive.StatusOptions{})
	rig.Must(t, err)
	var got bytes.Buffer
	if err := h.Cat(h.Ctx, "f", archive.Point{Commit: status.Commit - 1}, &got); err != nil || !bytes.Equal(got.Bytes(), data) {
		t.Errorf("the commit before has %d bytes: %v", got.Len(), err)
	}
}

func TestGetKeepsWhatIsInItsWayAndNotArchived(t *testing.T) {
	h, src, dest := rig.New(t), t.TempDir(), t.TempDir()
	write(t, src+"/dir/y", "y")
	write(t, src+"/file", "x")
	backUp(t, h, src, "s")

	write(t, dest+"/dir", "the only copy")
	rig.Must(t, errors.Join(os.Mkdir(dest+"/file", 0o700), os.Symlink("/some/where", dest+"/file/link")))
	rig.Must(t, rig.Err(h.Get(h.Ctx, "s", dest, archive.GetOptions{})))

	for _, pattern := range []string{"dir/y", "dir.replaced-*", "file.replaced-*/link"} {
		if found, _ := filepath.Glob(dest + "/" + pattern); len(found) != 1 {
			t.Errorf("%s matches %q", pattern, found)
		}
	}
}

func TestGetPartsEqualFilesThatTheArchiveKeepsApart(t *testing.T) {
	h, src, dest := rig.New(t), t.TempDir(), t.TempDir()
	write(t, src+"/a", "1")
	write(t, src+"/c", "1")
	rig.Must(t, errors.Join(os.Chtimes(src+"/a", time.Unix(9, 9), time.Unix(9, 9)), os.Chtimes(src+"/c", time.Unix(9, 9), time.Unix(9, 9))))

	for _, pairs := range [][2]string{{"/b", "/d"}, {"/d", "/b"}} {
		rig.Must(t, errors.Join(os.RemoveAll(src+"/b"), os.RemoveAll(src+"/d"), os.Link(src+"/a", src+pairs[0]), os.Link(src+"/c", src+pairs[1])))
		backUp(t, h, src, "s")
		rig.Must(t, rig.Err(h.Get(h.Ctx, "s", dest, archive.GetOptions{})))
	}

	same := func(a, b string) bool {
		one, err := os.Stat(dest + a)
		other, otherErr := os.Stat(dest + b)
		rig.Must(t, errors.Join(err, otherErr))
		return os.SameFile(one, other)
	}
	if same("/a", "/c") || !same("/a", "/d") || !same("/b", "/c") {
		t.Error("the links are not those of the archive")
	}
}

func TestGetTakesAwayAnACLThatTheArchiveLacks(t *testing.T) {
	const name = "system.posix_acl_access"
	// The owner, user 1234, the group, the mask and the others.
	acl, err := hex.DecodeString("02000000" + "01000600ffffffff" + "02000400d2040000" + "04000000ffffffff" + "10000400ffffffff" + "20000000ffffffff")
	rig.Must(t, err)

	h, src := rig.New(t), t.TempDir()
	write(t, src+"/f", "1")
	backUp(t, h, src, "s")
	rig.Must(t, unix.Setxattr(src+"/f", name, acl, 0))
	rig.Must(t, rig.Err(h.Get(h.Ctx, "s", src, archive.GetOptions{})))

	if _, err := unix.Getxattr(src+"/f", name, nil); !errors.Is(err, unix.ENODATA) {
		t.Errorf("reading the ACL gave %v", err)
	}
}
