//go:build linux

package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/posixtest"
	"golang.org/x/sys/unix"

	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

func TestGoFusePosixSuite(t *testing.T) {
	u := newMount(t)

	// The suite's own case wants one process's record locks to conflict with each
	// other, which POSIX forbids and ext4 does not do.
	suite := maps.Clone(posixtest.All)
	suite["FcntlFlockLocksFile"] = locksConflictAsOnExt4

	for _, name := range slices.Sorted(maps.Keys(suite)) {
		must(t, os.Mkdir(u.path(name), 0o755))
		t.Run(name, func(t *testing.T) { suite[name](t, u.path(name)) })
	}
}

func locksConflictAsOnExt4(t *testing.T, mount string) {
	for _, dir := range []string{t.TempDir(), mount} {
		first, err := os.Create(dir + "/f")
		must(t, err)
		defer first.Close()
		second, err := os.Create(dir + "/f")
		must(t, err)
		defer second.Close()

		lock := unix.Flock_t{Type: unix.F_WRLCK}
		must(t, errors.Join(unix.FcntlFlock(first.Fd(), unix.F_SETLK, &lock), unix.FcntlFlock(second.Fd(), unix.F_SETLK, &lock)))
		wantErrno(t, "another owner's lock", unix.FcntlFlock(second.Fd(), unix.F_OFD_SETLK, &lock), unix.EAGAIN)
	}
}

func TestEveryKindOfFileSurvivesRecovery(t *testing.T) {
	testenv.Tool(t, "setfattr")
	source, u := everyKind(t), newMount(t)

	shell(t, source, `cp -a . "$1"`, u.path("tree"))
	wantSameTree(t, u.path("tree"), source, withModTimes)
	u.remount(0)
	before := describe(t, u.mount, withIdentity)
	u.stop(0)

	next := u.recovered(u.servers[2], u.servers[1])
	next.start()
	wantLines(t, "after recovery", describe(t, next.mount, withIdentity), before)
}

func stat(t *testing.T, path string) (s unix.Stat_t) {
	t.Helper()
	must(t, unix.Lstat(path, &s))
	return s
}

func TestEachOperationMovesTheRightTimes(t *testing.T) {
	u := newMount(t)
	shell(t, u.mount, "mkdir d; echo x >d/f")

	for _, c := range []struct{ script, file, dir string }{
		{"echo y >>d/f", "mc", ""},
		{"truncate -s 1 d/f", "mc", ""},
		{": >d/f", "mc", ""},
		{"chmod 600 d/f", "c", ""},
		{"ln d/f d/g", "c", "mc"},
		{"rm d/g", "c", "mc"},
		{"mv d/f d/g; mv d/g d/f", "c", "mc"},
		{"setfattr -n user.a -v b d/f", "c", ""},
		{"mkdir d/sub", "", "mc"},
		{"cat d/f; ls d; ! rmdir d", "", ""},
	} {
		file, dir := stat(t, u.path("d/f")), stat(t, u.path("d"))
		shell(t, u.mount, c.script)

		moved := func(before, after unix.Stat_t) (times string) {
			if after.Mtim.Nano() > before.Mtim.Nano() {
				times += "m"
			}
			if after.Ctim.Nano() > before.Ctim.Nano() {
				times += "c"
			}
			return times
		}
		if ofFile, ofDir := moved(file, stat(t, u.path("d/f"))), moved(dir, stat(t, u.path("d"))); ofFile != c.file || ofDir != c.dir {
			t.Errorf("%s moved the file's %q and the directory's %q, want %q and %q", c.script, ofFile, ofDir, c.file, c.dir)
		}
	}
}

func TestSparseFiles(t *testing.T) {
	const far = 1 << 40
	u := newMount(t)
	shell(t, u.mount, `echo head >f; echo tail | dd of=f bs=1M seek=$((1<<20)) conv=notrunc status=none; truncate -s 2T f`)
	u.remount(0)

	file, err := os.Open(u.path("f"))
	must(t, err)
	defer file.Close()

	for _, c := range []struct {
		whence   int
		from, to int64
	}{{unix.SEEK_HOLE, 0, 5}, {unix.SEEK_DATA, 5, far}, {unix.SEEK_HOLE, far, far + 5}, {unix.SEEK_HOLE, 4096, 4096}} {
		if got, err := file.Seek(c.from, c.whence); got != c.to {
			t.Errorf("seek %+v: got %d, %v", c, got, err)
		}
	}
	_, err = file.Seek(far+5, unix.SEEK_DATA)
	wantErrno(t, "data after the last", err, unix.ENXIO)

	if s := stat(t, u.path("f")); s.Size != 2*far || s.Blocks == 0 || s.Blocks > 16 {
		t.Errorf("size %d in %d blocks", s.Size, s.Blocks)
	}
}

func TestMappedWritesAndUnnamedFiles(t *testing.T) {
	u := newMount(t)
	want := testenv.Bytes(testenv.Seed(t), mib)

	fd, err := unix.Open(u.mount, unix.O_TMPFILE|unix.O_RDWR|unix.O_CLOEXEC, 0o644)
	must(t, errors.Join(err, unix.Ftruncate(fd, mib)))
	mapped, err := unix.Mmap(fd, 0, mib, unix.PROT_WRITE, unix.MAP_SHARED)
	must(t, errors.Join(err,
		unix.Linkat(unix.AT_FDCWD, "/proc/self/fd/"+strconv.Itoa(fd), unix.AT_FDCWD, u.path("f"), unix.AT_SYMLINK_FOLLOW),
		unix.Close(fd)))

	copy(mapped, want) // after the close
	must(t, unix.Munmap(mapped))
	u.remount(0)
	wantFile(t, u.path("f"), want)
}

func TestLimitsGiveTheirErrnos(t *testing.T) {
	u := newMount(t)
	name := u.path("f")
	file, err := os.Create(name)
	must(t, err)
	defer file.Close()

	wantErrno(t, "a long name", os.Mkdir(u.path(strings.Repeat("n", tree.MaxName+1)), 0o755), unix.ENAMETOOLONG)
	wantErrno(t, "a long target", os.Symlink(strings.Repeat("n", tree.MaxTarget+1), u.path("l")), unix.ENAMETOOLONG)
	must(t, os.Symlink(strings.Repeat("n", tree.MaxTarget), u.path("l")))

	must(t, file.Truncate(tree.MaxFileSize))
	wantErrno(t, "a large size", file.Truncate(tree.MaxFileSize+1), unix.EFBIG)
	_, err = file.WriteAt([]byte{1}, tree.MaxFileSize)
	wantErrno(t, "a far write", err, unix.EFBIG)

	wantErrno(t, "a large value", unix.Setxattr(name, "user.a", make([]byte, tree.MaxXattrValue+1), 0), unix.E2BIG)
	for i := range 3 {
		must(t, unix.Setxattr(name, fmt.Sprint("user.", i), make([]byte, tree.MaxXattrValue), 0))
	}
	wantErrno(t, "many values", unix.Setxattr(name, "user.more", make([]byte, tree.MaxXattrValue), 0), unix.ENOSPC)
	wantErrno(t, "an unknown namespace", unix.Setxattr(name, "other.a", nil, 0), unix.ENOTSUP)
	wantErrno(t, "a whiteout", unix.Renameat2(unix.AT_FDCWD, name, unix.AT_FDCWD, u.path("g"), unix.RENAME_WHITEOUT), unix.EINVAL)

	var space unix.Statfs_t
	if must(t, unix.Statfs(u.mount, &space)); space.Bavail == 0 || space.Namelen != tree.MaxName {
		t.Errorf("statfs: %+v", space)
	}
}

func TestADirectoryCanBeEmptiedWhileItIsListed(t *testing.T) {
	const count = 1500
	u := newMount(t)
	must(t, os.Mkdir(u.path("d"), 0o755))
	for i := range count {
		must(t, unix.Mkfifo(u.path("d", strconv.Itoa(i)), 0o600))
	}

	dir, err := os.Open(u.path("d"))
	must(t, err)
	defer dir.Close()

	for names, _ := dir.Readdirnames(7); len(names) > 0; names, _ = dir.Readdirnames(7) {
		for _, name := range names {
			must(t, os.Remove(u.path("d", name)))
		}
	}
	must(t, os.Remove(u.path("d")))
}

func TestEightWritersAtOnce(t *testing.T) {
	const writers, stripe, rounds = 8, 100 * kib, 12
	u, seed := newMount(t, "--spool-size", "8M"), testenv.Seed(t)
	shared := testenv.Bytes(seed, writers*stripe*rounds)

	var group sync.WaitGroup
	for w := range writers {
		group.Go(func() {
			striped, err := os.OpenFile(u.path("striped"), os.O_CREATE|os.O_WRONLY, 0o644)
			lines, linesErr := os.OpenFile(u.path("lines"), os.O_CREATE|os.O_WRONLY|syscall.O_APPEND, 0o644)
			err = errors.Join(err, linesErr)

			for round := 0; round < rounds && err == nil; round++ {
				offset := (round*writers + w) * stripe
				_, stripeErr := striped.WriteAt(shared[offset:][:stripe], int64(offset))
				_, lineErr := fmt.Fprintln(lines, w, round)

				own := u.path(strconv.Itoa(w))
				err = errors.Join(stripeErr, lineErr, os.WriteFile(own+".tmp", shared[offset:][:stripe], 0o644), os.Rename(own+".tmp", own))
			}
			if err := errors.Join(err, striped.Close(), lines.Close()); err != nil {
				t.Error(err)
			}
		})
	}
	u.run(0, "gc", "--keep", "0")
	group.Wait()
	u.remount(0)

	wantFile(t, u.path("striped"), shared)
	for w := range writers {
		wantFile(t, u.path(strconv.Itoa(w)), shared[((rounds-1)*writers+w)*stripe:][:stripe])
	}
	if lines, err := os.ReadFile(u.path("lines")); err != nil || bytes.Count(lines, []byte("\n")) != writers*rounds {
		t.Errorf("appended lines: %q, %v", lines, err)
	}
}

func TestAPrivateMountTellsWhatCanBeRun(t *testing.T) {
	u := newMount(t)
	shell(t, u.mount, `printf '#!/bin/sh\necho ran' >f; if test -x f || ./f; then exit 1; fi; chmod +x f; test -x f; ./f; test -x .`)

	u.remount(0, "--noexec")
	shell(t, u.mount, `if ./f; then exit 1; fi`)
}

func TestWritesToANewFileDropPrivilegesAndShowToReaders(t *testing.T) {
	testenv.Root(t)
	u := newMount(t, "--allow-other")

	writer, err := os.OpenFile(u.path("f"), os.O_CREATE|os.O_WRONLY, 0o666)
	must(t, err)
	defer writer.Close()
	reader, err := os.Open(u.path("f"))
	must(t, errors.Join(err, unix.Chmod(u.path("f"), 0o6777)))
	defer reader.Close()

	for _, text := range []string{"old", "new"} {
		_, errno := as(1000, operation{do: func(*side) (string, error) {
			_, err := writer.WriteAt([]byte(text), 0)
			return "", err
		}}, nil)

		got := make([]byte, len(text))
		if _, err := reader.ReadAt(got, 0); errno != 0 || string(got) != text {
			t.Errorf("wrote %q with errno %d, read %q with error %v", text, errno, got, err)
		}
	}
	if mode := stat(t, u.path("f")).Mode & tree.PermissionBits; mode != 0o777 {
		t.Errorf("the mode is %o", mode)
	}
}
