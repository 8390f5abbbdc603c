package e2e

import (
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

// opened returns the files of a directory that were opened during work.
func opened(t *testing.T, dir string, work func()) (names []string) {
	fd, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	must(t, err)
	defer unix.Close(fd)

	_, err = unix.InotifyAddWatch(fd, dir, unix.IN_OPEN)
	must(t, err)
	work()

	buf := make([]byte, 64*kib)
	n, _ := unix.Read(fd, buf) // it fails if there is none
	for events := buf[:max(n, 0)]; len(events) > 0; {
		end := unix.SizeofInotifyEvent + int(binary.NativeEndian.Uint32(events[12:]))
		if binary.NativeEndian.Uint32(events[4:])&unix.IN_ISDIR == 0 {
			names = append(names, strings.TrimRight(string(events[unix.SizeofInotifyEvent:end]), "\x00"))
		}
		events = events[end:]
	}

	slices.Sort(names)
	return slices.Compact(names)
}

func TestOnlyChangedFilesAreOpened(t *testing.T) {
	u, source := newArchive(t), t.TempDir()
	shell(t, source, `echo a >a; echo b >b; ln b c; head -c 5M /dev/urandom >large`)
	u.run(0, "backup", source, "d")

	shell(t, source, `touch -r a ../stamp; echo A >a; touch -r ../stamp a`)
	if got := opened(t, source, func() { u.run(0, "backup", source, "d") }); !slices.Equal(got, []string{"a"}) {
		t.Errorf("opened %q", got)
	}
	if got := opened(t, source, func() { u.run(0, "backup", "--checksum", source, "d") }); !slices.Equal(got, []string{"a", "b", "large"}) {
		t.Errorf("--checksum opened %q", got)
	}
}

func TestNothingIsDeletedBelowADirectoryThatCannotBeRead(t *testing.T) {
	testenv.Root(t)
	work := scratch(t)
	must(t, errors.Join(os.Chmod(filepath.Dir(program), 0o755), os.Chown(work, 1000, 1000)))

	output := shell(t, work, `setpriv --reuid 1000 --regid 1000 --clear-groups bash -c '
		f() { "$0" --home home "$@"; }
		mkdir -p src/closed src/unsearchable; touch src/{closed,unsearchable}/kept src/gone src/stays
		f init s{1..3} && f backup src && rm src/gone && chmod 0 src/closed && chmod 444 src/unsearchable
		f backup --exclude kept/ src; echo "exit $?"; f gc --keep-last 1; f snapshot list; f ls -R src; chmod 755 src/*' "$1"`, program)

	want := regexp.MustCompile(`(?s)exit 1\n.*  src\n.*  src: incomplete, 2 files failed\nclosed\nclosed/kept\nstays\nunsearchable\nunsearchable/kept\n$`)
	if !want.MatchString(output) {
		t.Error(output)
	}
}

func TestGetOntoExFAT(t *testing.T) {
	testenv.Root(t)
	testenv.Tool(t, "mount.exfat-fuse")
	u, work := newArchive(t), t.TempDir()

	loop := strings.TrimSpace(shell(t, work, `truncate -s 16M image; mkfs.exfat image >/dev/null; mkdir usb; losetup -f --show image`))
	t.Cleanup(func() { shell(t, work, `umount usb || true; losetup -d "$1"`, loop) })
	shell(t, work, `mount.exfat-fuse "$1" usb; mkdir -p src/d; cd src
		echo 1 >d/f; ln d/f link; chown 1000 link; chmod 2750 d; head -c 3M /dev/urandom >large; truncate -s 1M sparse`, loop)

	u.run(0, "put", work+"/src", "src")
	u.says(0, "does not take the owner", "get", "src", work+"/usb/out")
	shell(t, work, `diff -r src usb/out`)

	shell(t, work+"/src", `echo 2 >photo.JPG; echo 3 >photo.jpg; echo 4 >'a:b?'; mkdir D; echo 5 >D/f`)
	u.run(0, "put", work+"/src", "src")

	for range 2 {
		got := result[archive.TransferResult](u, 1, "get", "src", work+"/usb/out")
		if contents := shell(t, work, `find usb/out -type f -size -2 | xargs -d '\n' cat | sort | xargs`); len(got.Failed) != 3 || contents != "1 1 2 3 4 5\n" {
			t.Errorf("got %q, with %+v", contents, got)
		}
	}

	u.run(0, "get", "src/photo.JPG", work+"/usb/")
	u.run(1, "get", "src/photo.jpg", work+"/usb/")

	// It has no time of change that would betray new content.
	for _, content := range []string{"old", "new"} {
		shell(t, work, `echo "$1" >usb/f; touch -d 2020-01-01 usb/f`, content)
		u.run(0, "put", work+"/usb/f", "f")
	}
	u.says(0, "new", "cat", "f")
}

func TestAUserGetsTheAttributesOfAReadOnlyFileWithAnACL(t *testing.T) {
	testenv.Root(t)
	work := scratch(t)
	must(t, errors.Join(os.Chmod(filepath.Dir(program), 0o755), os.Chown(work, 1000, 1000)))

	shell(t, work, `setpriv --reuid 1000 --regid 1000 --clear-groups bash -ec '
		"$0" --home home init s{1..3}; touch f
		for value in 1 2; do
			chmod 644 f; setfattr -n user.x -v $value f; setfacl -m u:5:r f; chmod 444 f
			"$0" --home home put f f; "$0" --home home get f copy
			[ "$(getfattr --only-values -n user.x copy) $(stat -c %a copy)" = "$value 444" ]
		done' "$1"`, program)
}

func TestASignalToAPipelineLeavesTheEarlierDump(t *testing.T) {
	u := newArchive(t)
	shell(t, t.TempDir(), `f() { "$1" --home "$2" "${@:3}"; }; echo good | f "$@" put --stdin dump; set -m
		for try in 1 2 3 4 5; do
			rm -f fed; { head -c 1M /dev/zero; touch fed; exec sleep 600; } | "$1" --home "$2" put --stdin dump &
			until [ -e fed ]; do sleep 0.05; done
			kill -TERM -- "-$(jobs -p %+)"; wait
			[ "$(f "$@" cat dump)" = good ]
		done`, program, u.home)
}
