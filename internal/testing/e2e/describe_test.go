//go:build linux

package e2e

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/fmsrfs/fmsrfs/internal/base/localfs"
)

// detail says how much of a tree's metadata must agree.
type detail int

const (
	withoutTimes detail = iota
	withModTimes
	withIdentity // inode numbers, change times and blocks too
)

// describe returns a line for each file of a tree.
func describe(t *testing.T, root string, level detail) (lines []string) {
	t.Helper()
	firstName := make(map[uint64]string)

	must(t, filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
		if err != nil {
			return err
		}
		name, stat := strings.TrimPrefix(path, root), info.Sys().(*syscall.Stat_t)
		if _, seen := firstName[stat.Ino]; !seen {
			firstName[stat.Ino] = name
		}

		line := fmt.Sprintf("%q mode %o owner %d:%d links %d device %x is %q", name, stat.Mode, stat.Uid, stat.Gid, stat.Nlink, stat.Rdev, firstName[stat.Ino])
		if level >= withModTimes {
			line += fmt.Sprint(" modified ", stat.Mtim)
		}
		if level >= withIdentity {
			line += fmt.Sprint(" inode ", stat.Ino, " changed ", stat.Ctim, " blocks ", stat.Blocks)
		}

		xattrs, err := localfs.Root().Xattrs(path)
		line += fmt.Sprintf(" %q", xattrs)

		if target, linkErr := os.Readlink(path); linkErr == nil {
			line += fmt.Sprintf(" -> %q size %d", target, stat.Size)
		} else if info.Mode().IsRegular() && err == nil {
			var content []byte
			content, err = os.ReadFile(path)
			line += fmt.Sprintf(" size %d sum %.8x", stat.Size, sha256.Sum256(content))
		}

		lines = append(lines, line)
		return err
	}))
	return lines
}

func wantLines(t *testing.T, when string, got, want []string) {
	t.Helper()
	for i := range max(len(got), len(want)) {
		if i >= len(got) || i >= len(want) || got[i] != want[i] {
			t.Fatalf("%s the trees differ:\n got %s\nwant %s", when, got[min(i, len(got)):min(i+1, len(got))], want[min(i, len(want)):min(i+1, len(want))])
		}
	}
}

func wantSameTree(t *testing.T, got, want string, level detail) {
	t.Helper()
	wantLines(t, "in "+got, describe(t, got, level), describe(t, want, level))
}

// everyKind makes a tree with every type of file and odd metadata.
func everyKind(t *testing.T) string {
	dir := filepath.Join(scratch(t), "tree")
	must(t, os.Mkdir(dir, 0o755))

	shell(t, dir, `
		mkdir -p deep/er/still empty locked shared
		head -c 3000000 /dev/urandom >random; seq 100000 >deep/text; : >zero; echo x >locked/inside
		echo odd >$'not \xff UTF-8\n\e[31m'; echo long >"$(printf 'n%.0s' {1..255})"
		truncate -s 9M sparse; echo middle | dd of=sparse bs=1M seek=4 conv=notrunc status=none
		ln random deep/er/same; ln -s ../random deep/link; ln -s /nowhere dangling; mkfifo pipe
		setfattr -n user.note -v 0x00ff00 random; setfattr -n user.dir -v here deep
		if [ "$(id -u)" = 0 ]; then mknod null c 1 3; mknod disk b 259 70000; chown -h 1234:5678 zero dangling shared; fi
		chmod 4751 zero; chmod 3775 shared; chmod 555 locked
		touch -d '1961-04-12 06:07:00.123456789' deep/text; touch -h -d '2100-01-01 00:00:00.000000001' deep/link deep/er`)

	must(t, syscall.Mknod(filepath.Join(dir, "socket"), syscall.S_IFSOCK|0o600, 0))
	t.Cleanup(func() { shell(t, dir, "chmod -R u+w ../..") })
	return dir
}
