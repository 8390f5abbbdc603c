//go:build linux

package e2e

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func TestClosedFilesSurviveKills(t *testing.T) {
	seed := testenv.Seed(t)
	random := rand.New(rand.NewPCG(seed, 0))
	u := newMount(t, "--spool-size", "4M")

	content := func(i int) []byte { return testenv.Bytes(seed+uint64(i), []int{100, 30 * kib, 900 * kib}[i%3]) }
	closed := 0

	for range 6 {
		done := make(chan struct{})
		go func() {
			defer close(done)
			for os.WriteFile(u.path(strconv.Itoa(closed)), content(closed), 0o644) == nil {
				closed++
			}
		}()

		time.Sleep(time.Duration(50+random.IntN(400)) * time.Millisecond) // the moment of the kill
		u.crash()
		<-done
		u.start("--spool-size", "4M")

		if torn, err := os.ReadFile(u.path(strconv.Itoa(closed))); !errors.Is(err, os.ErrNotExist) && (err != nil || !bytes.HasPrefix(content(closed), torn)) {
			t.Fatalf("the file that was being written reads wrong, with error %v", err)
		}
	}

	u.stop(0)
	u.fsck(fullCheck)
	next := u.recovered(u.servers[0], u.servers[3])
	next.start()

	if closed < 6 {
		t.Fatalf("only %d files were written", closed)
	}
	for i := range closed {
		wantFile(t, next.path(strconv.Itoa(i)), content(i))
	}
}

// killWhen kills a command as soon as something holds.
func (u *user) killWhen(cond func() bool, arguments ...string) {
	u.t.Helper()
	command := u.command(context.Background(), arguments...)
	must(u.t, command.Start())

	testenv.Eventually(u.t, "the moment to kill", cond)
	_ = command.Process.Kill()
	_ = command.Wait()
}

func matches(pattern string) int {
	paths, _ := filepath.Glob(pattern)
	return len(paths)
}

func TestKilledCommandsGoOnWhenRunAgain(t *testing.T) {
	const size = 12 * mib
	u, source := newArchive(t), filepath.Join(t.TempDir(), "f")
	want := randomFile(t, source, testenv.Seed(t), size)

	// Small segments and a slow server leave time to kill in the middle.
	config := filepath.Join(u.home, "config.toml")
	shell(t, u.home, `sed -i 's/^spool_size.*/spool_size = "4M"/; /^url.*\/2"/a bandwidth = "4M"' "$1"`, config)

	u.killWhen(func() bool { return matches(u.servers[0]+"/log/*") > 3 }, "put", source, "f")
	if listing := u.run(0, "ls"); strings.Contains(listing, "f") {
		t.Errorf("half a file has its name:\n%s", listing)
	}
	if rest := result[archive.TransferResult](u, 0, "put", source, "f"); rest.BytesWritten > 2*size {
		t.Errorf("the second put sent %d bytes, as if there had been no first", rest.BytesWritten)
	}

	must(t, os.RemoveAll(u.servers[1]))
	u.killWhen(func() bool { return matches(u.servers[1]+"/data/*/*") > 1 }, "repair", "--server", "2")
	u.run(0, "repair", "--server", "2")

	next := newUser(t)
	recoverAll := []string{"recover", "--key-file", u.home + "/key", u.servers[0], u.servers[1]}
	next.killWhen(func() bool { return matches(next.home+"/index*") > 0 }, recoverAll...)
	next.run(0, recoverAll...)

	next.run(0, "gc", "--keep", "0")
	next.fsck(fullCheck)
	must(t, errors.Join(os.RemoveAll(u.servers[2]), os.RemoveAll(u.servers[3])))
	next.run(0, "get", "f", source)
	wantFile(t, source, want)
}

func TestAFullDisk(t *testing.T) {
	testenv.Root(t)
	testenv.FUSE(t)
	seed := testenv.Seed(t)

	const diskMiB = 40
	small := scratch(t)
	must(t, syscall.Mount("tmpfs", small, "tmpfs", 0, "size="+strconv.Itoa(diskMiB*mib)))
	t.Cleanup(func() { must(t, syscall.Unmount(small, syscall.MNT_DETACH)) })

	u := newUser(t, directories(t, 4)...)
	u.home = filepath.Join(small, "home")
	u.run(0, append([]string{"init"}, u.servers...)...)
	u.start()
	large := randomFile(t, u.path("larger than the disk"), seed, 50*mib)
	u.run(0, "sync")

	move := func(from, to string) {
		for _, server := range u.servers[:2] {
			must(t, os.Rename(server+from, server+to))
		}
	}
	move("", ".away")

	var kept [][]byte
	for {
		if len(kept) > diskMiB {
			t.Fatalf("a disk of %d MiB took %d MiB without ENOSPC", diskMiB, len(kept))
		}

		data := testenv.Bytes(seed+uint64(len(kept)+1), mib)
		if err := os.WriteFile(u.path(strconv.Itoa(len(kept))), data, 0o644); err != nil {
			wantErrno(t, "with a full spool", err, syscall.ENOSPC)
			break
		}
		kept = append(kept, data)
	}

	// Another program takes the very last byte.
	wantErrno(t, "the filler", os.WriteFile(small+"/filler", make([]byte, diskMiB*mib), 0o600), syscall.ENOSPC)
	wantErrno(t, "with no byte left", os.WriteFile(u.path("more"), large[:mib+1], 0o644), syscall.ENOSPC)
	u.crash()
	u.start()

	move(".away", "")
	u.stop(0)

	next := u.recovered(u.servers...)
	next.start()
	if wantFile(t, next.path("larger than the disk"), large); len(kept) < 8 {
		t.Errorf("the disk took only %d MiB", len(kept))
	}
	for i, data := range kept {
		wantFile(t, next.path(strconv.Itoa(i)), data)
	}
}

func TestLostRangesGiveEIOAndExitCode4(t *testing.T) {
	u := newMount(t)
	lost := randomFile(t, u.path("lost"), testenv.Seed(t), 300*kib)
	u.run(0, "sync")
	shell(t, "/", `rm "$1"/data/*/* "$2"/data/*/* "$3"/data/*/*`, u.servers...)
	safe := randomFile(t, u.path("safe"), 1, 300*kib)
	u.remount(4)

	_, err := os.ReadFile(u.path("lost"))
	wantErrno(t, "reading", err, syscall.EIO)
	wantFile(t, u.path("safe"), safe)

	if check := result[archive.CheckResult](u, 4, "fsck"); strings.Join(check.LostFiles, " ") != "lost" {
		t.Errorf("lost files: %q", check.LostFiles)
	}
	u.run(4, "get", "lost", filepath.Join(t.TempDir(), "out"))

	must(t, os.WriteFile(u.path("lost"), lost, 0o644))
	u.try("sync")
	u.run(0, "fsck", "--repair")
	u.remount(0)
	wantFile(t, u.path("lost"), lost)
}

func TestAnIdleMountHealsItself(t *testing.T) {
	u := newMount(t, "--idle-after", "200ms", "--check-every", "200ms")
	randomFile(t, u.path("f"), testenv.Seed(t), mib)
	u.run(0, "sync")
	shell(t, u.servers[2], `dd if=/dev/zero of="$(echo data/*/*)" bs=1 count=9 seek=70000 conv=notrunc status=none`)

	testenv.Eventually(t, "a repair", func() bool {
		return slices.ContainsFunc(u.status().Events, func(e archive.Event) bool { return e.Kind == "repair" })
	})
	u.fsck(fullCheck)
}
