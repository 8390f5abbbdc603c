package archive

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// The samples in testdata were made by released programs. They must never be made
// again: a test that fails here means that users can no longer open their archives.

func eachSample(t *testing.T, test func(t *testing.T, dir string)) {
	samples, err := filepath.Glob("testdata/format-*.tar.gz")
	if err != nil || len(samples) < 2 {
		t.Fatal(samples, err)
	}

	for _, sample := range samples {
		t.Run(filepath.Base(sample), func(t *testing.T) {
			dir := t.TempDir()
			must(t, exec.Command("tar", "-C", dir, "-xzf", sample).Run())
			test(t, dir)
		})
	}
}

func sampleText(t *testing.T, dir, name string) string {
	text, err := os.ReadFile(filepath.Join(dir, name))
	must(t, err)
	return strings.TrimSpace(string(text))
}

func sampleRig(t *testing.T, dir string) *rig {
	return &rig{t: t, ctx: t.Context(), dir: dir + "/home", urls: []string{dir + "/1", dir + "/2", dir + "/3", dir + "/4"}}
}

// wantManifest compares a point with what the system's tools saw in the mount.
func (r *rig) wantManifest(at Point, want string) {
	r.t.Helper()
	view, err := r.treeAt(r.ctx, at)
	must(r.t, err)

	var lines []string
	var walk func(name string, dir uint64) error
	walk = func(name string, dir uint64) error {
		return view.EachEntry(dir, func(entry catalog.Entry) error {
			n, err := view.Stat(entry.Inode)
			note, _ := view.Xattr(n.Number, "user.note")
			name, content := path.Join(name, entry.Name), cmp.Or(n.Target, "-")

			if n.IsRegular() {
				data, readErr := r.readRange(name, at, 0, int(n.Size)+1)
				content, err = fmt.Sprintf("%.8x", sha256.Sum256(data)), errors.Join(err, readErr)
			} else if n.IsDir() {
				err = errors.Join(err, walk(name, n.Number))
			}

			lines = append(lines, fmt.Sprintf("%s %x %d:%d %d %d %d.%09d %s %s", name, n.Mode, n.UID, n.GID, n.Links, n.Device,
				n.Modified.Unix(), n.Modified.Nanosecond(), content, cmp.Or(string(note), "-")))
			return err
		})
	}
	must(r.t, walk("", tree.Root))

	if wanted := strings.Split(want, "\n"); !slices.Equal(slices.Sorted(slices.Values(lines)), slices.Sorted(slices.Values(wanted))) {
		r.t.Fatalf("got\n%s\nwant\n%s", strings.Join(lines, "\n"), want)
	}
}

func (r *rig) wantSample(dir string) {
	r.t.Helper()
	past, err := strconv.ParseUint(sampleText(r.t, dir, "past-commit"), 10, 64)
	must(r.t, err)

	r.wantManifest(Point{}, sampleText(r.t, dir, "present"))
	r.wantManifest(Point{Commit: past}, sampleText(r.t, dir, "past"))
}

func TestReleasedFormatsRecoverAndGoOn(t *testing.T) {
	eachSample(t, func(t *testing.T, dir string) {
		r := sampleRig(t, dir).recovered(RecoverOptions{Passphrase: "sample passphrase"})
		r.healthy()
		r.wantSample(dir)

		// New content is still cut and named as the old was.
		old, err := r.read("dir/several-blobs")
		must(t, errors.Join(err, r.tryWrite("again", old)))
		if r.sync(); r.state.Index.Head().Bytes != 0 {
			t.Error("content that the archive had was stored again")
		}
	})
}

func TestDamagedCopiesOfReleasedFormatsRecover(t *testing.T) {
	eachSample(t, func(t *testing.T, dir string) {
		r := sampleRig(t, dir)
		must(t, os.RemoveAll(r.dir))
		r.wipe(1)
		r.alter(r.objects(3, ""), func(data []byte) { data[len(data)-2] ^= 1 })
		r.alter(r.objects(4, segment.Dir), flipMiddle)

		_, err := Recover(r.ctx, r.dir, RecoverOptions{URLs: r.urls, KeyFile: dir + "/key"})
		must(t, err)
		r.open()
		r.wantSample(dir)

		_, err = r.Repair(r.ctx, RepairOptions{Servers: []RepairTarget{{Server: 1, To: r.urls[0]}, {Server: 3}, {Server: 4}}})
		must(t, err)
		r.healthy()
	})
}

func TestReleasedHomesOpen(t *testing.T) {
	eachSample(t, func(t *testing.T, dir string) {
		r := sampleRig(t, dir)
		for i, url := range r.urls {
			must(t, config.SetServerURL(home.Dir(r.dir).Config(), i+1, url))
		}

		r.open()
		r.sync()
		r.follower().verify(files{"unsent": []byte("still in the spool\n")})
	})
}
