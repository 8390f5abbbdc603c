//go:build linux

package e2e

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/fmsrfs/fmsrfs/internal/base/acl"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

// side is one of the two trees that get the same operations.
type side struct {
	root string
	held [3]int // descriptors that stay open over operations; 0 for none
}

func (s *side) closeAll() {
	for i, fd := range s.held {
		if fd != 0 {
			_ = unix.Close(fd)
		}
		s.held[i] = 0
	}
}

// operation returns what can be seen of its outcome.
type operation struct {
	name string
	do   func(s *side) (string, error)
}

type generator struct{ *rand.Rand }

func pick[T any](g generator, choices ...T) T { return choices[g.IntN(len(choices))] }

func (g generator) path() string {
	parts := make([]string, pick(g, 1, 1, 1, 2, 2, 3))
	for i := range parts {
		parts[i] = pick(g, "a", "b", "c", "d\xff")
	}
	if g.IntN(60) == 0 {
		parts[len(parts)-1] = strings.Repeat("n", pick(g, 255, 256))
	}
	return filepath.Join(parts...)
}

func (g generator) size() int64 { return g.Int64N(pick[int64](g, 10, 5000, 5000, 70*kib, 900*kib)) }

// acl returns a list that may name a user, and may say no more than a mode.
func (g generator) acl() []byte {
	const owner, user, group, mask, others = 0x01, 0x02, 0x04, 0x10, 0x20

	list := []byte{2, 0, 0, 0}
	for _, tag := range pick(g, []byte{owner, group, others}, []byte{owner, user, group, mask, others}, []byte{owner, user, group, mask, others}) {
		id := uint32(math.MaxUint32)
		if tag == user {
			id = pick[uint32](g, 1000, 1001)
		}
		list = binary.LittleEndian.AppendUint32(append(list, tag, 0, pick[byte](g, 7, 7, 7, 5, 4, 0), 0), id)
	}
	return list
}

func (g generator) operation() operation {
	from, to, slot := g.path(), g.path(), g.IntN(3)
	mode := pick[uint32](g, 0o777, 0o777, 0o777, 0o755, 0o644, 0o600, 0o1777, 0o2777, 0o2767, 0o6755, 0o4777)
	offset, data := g.size(), testenv.Bytes(g.Uint64(), int(g.size())+1)
	xattr, id := pick(g, "user.a", "user.b", "trusted.c"), pick(g, 0, 1000, 1001, -1)
	openFlags := pick(g, 0, unix.O_CREAT, unix.O_CREAT, unix.O_CREAT|unix.O_EXCL, unix.O_TRUNC, unix.O_APPEND, unix.O_NOFOLLOW)
	renameFlags, xattrFlags := pick[uint](g, 0, 0, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE), pick(g, 0, unix.XATTR_CREATE, unix.XATTR_REPLACE)
	access := pick(g, unix.O_RDWR, unix.O_RDWR, unix.O_WRONLY)
	allocation := pick[uint32](g, 0, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE)

	aclName, list := pick(g, acl.Access, acl.Default), g.acl()
	onPaths := func(name string, do func(from, to string) error) operation {
		return operation{name, func(s *side) (string, error) { return "", do(s.root+"/"+from, s.root+"/"+to) }}
	}
	onFile := func(name string, do func(fd int) error) operation {
		return operation{name, func(s *side) (string, error) {
			var stat unix.Stat_t
			if s.held[slot] == 0 {
				return "", nil
			}
			err := errors.Join(do(s.held[slot]), unix.Fstat(s.held[slot], &stat))
			return fmt.Sprint(stat.Size, stat.Nlink, stat.Mode), err
		}}
	}

	open := operation{"open", func(s *side) (string, error) {
		var stat unix.Stat_t
		if unix.Stat(s.root+"/"+from, &stat) == nil && stat.Mode&unix.S_IFMT == unix.S_IFIFO {
			return "a pipe", nil
		}

		fd, err := unix.Open(s.root+"/"+from, access|unix.O_CLOEXEC|openFlags, mode)
		if err == nil && s.held[slot] != 0 {
			err = unix.Close(s.held[slot])
		}
		if fd > 0 {
			s.held[slot] = fd
		}
		return "", err
	}}
	write := onFile("write", func(fd int) error { _, err := unix.Pwrite(fd, data, offset); return err })
	mkdir := onPaths("mkdir", func(from, _ string) error { return unix.Mkdir(from, mode) })
	rename := onPaths("rename", func(from, to string) error {
		return unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, renameFlags)
	})

	op := pick(g, open, open, open, write, write, write, mkdir, mkdir, rename, rename,
		onFile("ftruncate", func(fd int) error { return unix.Ftruncate(fd, offset) }),
		onFile("fallocate", func(fd int) error { return unix.Fallocate(fd, allocation, offset, int64(len(data))) }),
		onFile("fsync", unix.Fsync),
		operation{"read", func(s *side) (string, error) {
			if s.held[slot] == 0 {
				return "", nil
			}
			buf := make([]byte, len(data))
			n, err := unix.Pread(s.held[slot], buf, offset)
			return string(buf[:max(n, 0)]), err
		}},
		onPaths("truncate", func(from, _ string) error { return unix.Truncate(from, offset) }),
		onPaths("unlink", func(from, _ string) error { return unix.Unlink(from) }),
		onPaths("unlink", func(from, _ string) error { return unix.Unlink(from) }),
		onPaths("rmdir", func(from, _ string) error { return unix.Rmdir(from) }),
		onPaths("link", unix.Link),
		onPaths("symlink", func(from, _ string) error { return unix.Symlink(to, from) }),
		onPaths("mkfifo", func(from, _ string) error { return unix.Mkfifo(from, mode) }),
		onPaths("chmod", func(from, _ string) error { return unix.Chmod(from, mode) }),
		onPaths("chown", func(from, _ string) error { return unix.Lchown(from, id, max(id, 0)) }),
		onPaths("utimes", func(from, _ string) error { return unix.Utimes(from, make([]unix.Timeval, 2)) }),
		onPaths("setxattr", func(from, _ string) error { return unix.Lsetxattr(from, xattr, data[:min(len(data), 9)], xattrFlags) }),
		onPaths("setfacl", func(from, _ string) error { return unix.Setxattr(from, aclName, list, 0) }),
		onPaths("setfacl", func(from, _ string) error { return unix.Setxattr(from, aclName, list, 0) }),
		onPaths("setfacl -b", func(from, _ string) error { return unix.Removexattr(from, aclName) }),
		onPaths("removexattr", func(from, _ string) error { return unix.Lremovexattr(from, xattr) }),
	)
	op.name += fmt.Sprintf(" (%.20q %.20q slot %d mode %o offset %d size %d flags %x %x)", from, to, slot, mode, offset, len(data), openFlags, renameFlags)
	return op
}

// as runs an operation with a user's rights.
func as(uid int, op operation, s *side) (seen string, errno syscall.Errno) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()

	_, _ = unix.Setfsgid(uid), unix.Setfsuid(uid)
	defer func() { _, _ = unix.Setfsuid(0), unix.Setfsgid(0) }()

	seen, err := op.do(s)
	errors.As(err, &errno)
	return seen, errno
}

// The plain directory is the model: every result and errno must be its own.
func TestRandomOperationsMatchAPlainDirectory(t *testing.T) {
	const stepsBetweenEvents = 120

	testenv.Root(t)
	defer syscall.Umask(syscall.Umask(0))

	g := generator{rand.New(rand.NewPCG(testenv.Seed(t), 0))}
	u := newMount(t, "--allow-other")
	model, mounted := &side{root: scratch(t) + "/top"}, &side{root: u.path("top")}
	must(t, errors.Join(os.Mkdir(model.root, 0o777), os.Mkdir(mounted.root, 0o777)))
	defer model.closeAll()
	defer mounted.closeAll()

	events := []func(){
		func() { u.run(0, "sync") },
		func() { u.run(0, "gc", "--keep", "0") },
		func() { mounted.closeAll(); u.remount(0, "--allow-other") },
		func() { mounted.closeAll(); u.crash(); u.start("--allow-other") },
		func() {
			mounted.closeAll()
			u.stop(0)
			u = u.recovered(u.servers[3], u.servers[0])
			u.start("--allow-other")
			mounted.root = u.path("top")
		},
	}

	for i, event := range events {
		for step := range stepsBetweenEvents {
			op, uid := g.operation(), pick(g, 0, 0, 1000, 1001)
			want, wantErrno := as(uid, op, model)
			got, gotErrno := as(uid, op, mounted)

			when := fmt.Sprintf("at step %d, %s by user %d,", i*stepsBetweenEvents+step, op.name, uid)
			if got != want || gotErrno != wantErrno {
				t.Fatalf("%s got %.40q and errno %d, want %.40q and errno %d", when, got, gotErrno, want, wantErrno)
			}
			wantLines(t, when, describe(t, mounted.root, withoutTimes), describe(t, model.root, withoutTimes))
		}

		before := describe(t, mounted.root, withModTimes)

		if event(); mounted.held == [3]int{} {
			model.closeAll()
		}
		wantLines(t, fmt.Sprintf("after event %d", i), describe(t, mounted.root, withModTimes), before)
	}
}

func TestSetGroupIDWithoutExecutionGoesAsInAPlainDirectory(t *testing.T) {
	testenv.Root(t)
	u := newMount(t, "--allow-other")
	model, mounted := &side{root: scratch(t)}, &side{root: u.path("")}

	withFile := func(do func(fd int) error) func(string) error {
		return func(path string) error {
			fd, err := unix.Open(path, unix.O_WRONLY|unix.O_CLOEXEC, 0)
			if err != nil {
				return err
			}
			return errors.Join(do(fd), unix.Close(fd))
		}
	}

	for name, change := range map[string]func(path string) error{
		"write":     withFile(func(fd int) error { _, err := unix.Write(fd, []byte("x")); return err }),
		"fallocate": withFile(func(fd int) error { return unix.Fallocate(fd, 0, 0, 1) }),
		"truncate":  func(path string) error { return unix.Truncate(path, 1) },
		"chown":     func(path string) error { return unix.Chown(path, -1, 1000) },
		"touch":     func(path string) error { return unix.Utimes(path, nil) },
	} {
		for _, group := range []int{1000, 1001} {
			for _, mode := range []uint32{0o2666, 0o6666} {
				name := fmt.Sprintf("/%s-%d-%o", name, group, mode)
				op := operation{name, func(s *side) (string, error) { return "", change(s.root + name) }}

				for _, s := range []*side{model, mounted} {
					must(t, errors.Join(os.WriteFile(s.root+name, nil, 0o600), os.Chown(s.root+name, 1000, group), unix.Chmod(s.root+name, mode)))
					if _, errno := as(1000, op, s); errno != 0 {
						t.Errorf("%s: %v", name, errno)
					}
				}
			}
		}
	}
	wantLines(t, "at the end", describe(t, mounted.root, withoutTimes), describe(t, model.root, withoutTimes))
}
