//go:build linux

package e2e

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func TestRealTools(t *testing.T) {
	for _, tool := range []string{"rsync", "tar", "git", "sqlite3", "fio", "setfattr"} {
		testenv.Tool(t, tool)
	}
	source, u := everyKind(t), newMount(t)

	const (
		git = `git -c user.name=test -c user.email=test@example.invalid `
		fio = `fio --name=job --filename=fio.data --size=6m --rw=randwrite --bsrange=1k-64k --verify=crc32c --verify_state_save=0 --output=/dev/null `
	)
	origin := t.TempDir()
	shell(t, origin, `cp -r "$(go env GOROOT)/src/bufio" .; git init -q; git add .; `+git+`commit -qm first`)

	shell(t, u.mount, `rsync -aHXS --modify-window=-1 "$1/" rsync/`, source)
	shell(t, u.mount, `mkdir tar; tar -C "$1" --format=posix --xattrs -S --exclude=socket -c . | tar -C tar --xattrs -xp --warning=no-timestamp`, source)
	shell(t, u.mount, `git clone -q --no-local "$1" git; cd git; echo more >>bufio/scan.go; `+git+`commit -qam second; git gc -q`, origin)
	shell(t, u.mount, `for mode in delete wal; do sqlite3 $mode.db "pragma journal_mode=$mode; create table t(x);
		with recursive n(i) as (select 1 union all select i+1 from n limit 2000) insert into t select randomblob(300) from n;
		create index i on t(x); delete from t where rowid % 2; vacuum;"; done`)
	shell(t, u.mount, fio)
	u.remount(0)

	wantSameTree(t, u.path("rsync"), source, withModTimes)
	if changes := shell(t, u.mount, `rsync -aHXni "$1/" rsync/`, source); changes != "" {
		t.Errorf("rsync would change:\n%s", changes)
	}
	shell(t, u.mount, `tar -C "$1" --format=posix --exclude=socket -c . | tar -C tar -d`, source)
	shell(t, u.mount, `cd git; git fsck --full --strict; test -z "$(git status --porcelain)"`)
	shell(t, u.mount, fio+`--verify_only`)

	if got := shell(t, u.mount, `for db in *.db; do sqlite3 $db "pragma integrity_check; select count(*) from t"; done`); got != "ok\n1000\nok\n1000\n" {
		t.Errorf("SQLite says %q", got)
	}
}

func TestPutAndGetKeepEverything(t *testing.T) {
	testenv.Tool(t, "setfattr")
	source, u := everyKind(t), newArchive(t)
	out := filepath.Join(scratch(t), "new", "out")

	u.run(0, "put", source, "a/b")
	for range 2 {
		u.run(0, "get", "/a/b", out)
		wantSameTree(t, out, source, withModTimes)
	}
	if blocks := stat(t, filepath.Join(out, "sparse")).Blocks; blocks > 64 {
		t.Errorf("the sparse file came back in %d blocks", blocks)
	}

	if again := result[archive.TransferResult](u, 0, "put", source, "copy"); again.BytesWritten > 32*kib {
		t.Errorf("a second copy sent %d bytes", again.BytesWritten)
	}
}

func TestPutShowsInTheMountAtOnce(t *testing.T) {
	u, source := newMount(t), filepath.Join(t.TempDir(), "f")

	for size := range 3 {
		want := randomFile(t, source, uint64(size), 1000*(size+1))
		u.run(0, "put", source, "d/f")
		wantFile(t, u.path("d/f"), want)
	}
}

func TestGetNeverWritesOutsideItsDestination(t *testing.T) {
	u, dir := newArchive(t), t.TempDir()
	shell(t, dir, `mkdir -p source/d outside out; echo new | tee source/d/f source/g; echo old >outside/g
		ln -s ../outside out/d; ln -s ../outside/g out/g`)

	u.run(0, "put", dir+"/source", "/")
	if output := u.run(1, "get", "/", dir+"/out"); !strings.Contains(output, "out/d") {
		t.Errorf("get said:\n%s", output)
	}
	if got := shell(t, dir, "cat outside/* out/g; ls -A out"); got != "old\nnew\nd\ng\n" {
		t.Errorf("got %q", got)
	}
}

func TestPutListsWhatItCannotRead(t *testing.T) {
	u, dir := newArchive(t), scratch(t)
	shell(t, dir, `mkdir closed; echo x | tee good secret closed/f; chmod 0 secret closed`)
	defer shell(t, dir, "chmod 700 closed")

	// Root reads everything, unless it gives that right up.
	script := `FMSRFS_HOME=$1 "$2" put . tree 2>&1 || echo "exit $?"`
	if os.Geteuid() == 0 {
		script = strings.Replace(script, `"$2"`, testenv.Tool(t, "setpriv")+` --bounding-set=-dac_override,-dac_read_search "$2"`, 1)
	}

	output := shell(t, dir, script, u.home, program)
	for _, word := range []string{"secret", "closed", "exit 1"} {
		if !strings.Contains(output, word) {
			t.Errorf("put does not say %q:\n%s", word, output)
		}
	}
	if listing := u.run(0, "ls", "tree"); !strings.Contains(listing, "good") || strings.Contains(listing, "secret") {
		t.Errorf("the archive has:\n%s", listing)
	}
}

func TestAnAccidentalRemovalIsUndone(t *testing.T) {
	testenv.Tool(t, "setfattr")
	source, u := everyKind(t), newMount(t)
	u.run(0, "put", source, "tree")
	commit := strconv.FormatUint(u.status().Commit, 10)

	shell(t, u.mount, "chmod -R u+w tree; rm -rf tree")
	u.run(0, "gc")

	past := filepath.Join(scratch(t), "past")
	u.run(0, "mount", "--at", commit, past)
	defer u.run(0, "umount", past)
	wantSameTree(t, past+"/tree", source, withModTimes)
	wantErrno(t, "writing to the past", os.Remove(past+"/tree/zero"), syscall.EROFS)

	u.run(0, "get", "--at", commit, "tree", u.path("tree"))
	wantSameTree(t, u.path("tree"), source, withModTimes)
}

func TestAFollowersMountShowsNewCommits(t *testing.T) {
	u := newMount(t)
	follower := u.recovered("--read-only", u.servers[0], u.servers[1])
	follower.start()
	wantErrno(t, "writing", os.Mkdir(follower.path("d"), 0o755), syscall.EROFS)

	for size := range 2 {
		want := randomFile(t, u.path("f"), uint64(size), 1000*(size+1))
		u.run(0, "sync")

		testenv.Eventually(t, "the follower has the file", func() bool {
			got, _ := os.ReadFile(follower.path("f"))
			return string(got) == string(want)
		})
	}
}

func TestRestoringKeepsTheWorkingDirectoryAndNeedsNotEveryServer(t *testing.T) {
	u := newMount(t)
	shell(t, u.mount, "mkdir p; echo old >p/f")
	commit := strconv.FormatUint(result[archive.SyncResult](u, 0, "sync").Commit, 10)
	must(t, os.RemoveAll(u.servers[3]))

	got := shell(t, u.path("p"), `rm f; FMSRFS_HOME=$1 "$2" get --at "$3" p/f f &>/dev/null; env pwd -P; cat f`, u.home, program, commit)
	if want := u.path("p") + "\nold\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
