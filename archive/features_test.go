package archive

import (
	"crypto/sha256"
	"fmt"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
)

// featureSample unpacks the archive that has snapshots, a roster, two layouts and two keys. Like the
// others, it must never be made again once it is released.
func featureSample(t *testing.T) *rig {
	dir := t.TempDir()
	must(t, exec.Command("tar", "-C", dir, "-xzf", "testdata/features-1.tar.gz").Run())

	r := &rig{t: t, ctx: t.Context(), dir: dir + "/home", removed: 1}
	for number := 2; number <= 6; number++ {
		r.urls = append(r.urls, filepath.Join(dir, strconv.Itoa(number)))
	}
	return r
}

func wantSums(t *testing.T, dir, snapshot string, read func(name string) []byte) {
	for line := range strings.Lines(sampleText(t, dir, snapshot+".sums")) {
		sum, name, _ := strings.Cut(strings.TrimSpace(line), "  ")
		if got := fmt.Sprintf("%x", sha256.Sum256(read("files/"+name))); got != sum {
			t.Errorf("%s of %s reads as %s", name, snapshot, got)
		}
	}
}

func (r *rig) wantSnapshots(dir string) {
	for _, snapshot := range []string{"plain", "rotated", "reshaped"} {
		wantSums(r.t, dir, snapshot, func(name string) []byte {
			data, err := r.readRange(name, Point{Snapshot: snapshot}, 0, 1<<20)
			must(r.t, err)
			return data
		})
	}
}

func TestReleasedFeaturesRecoverAndGoOn(t *testing.T) {
	sample := featureSample(t)
	dir := filepath.Dir(sample.dir)

	r := sample.recovered(RecoverOptions{Passphrase: "sample passphrase"})
	r.wantSnapshots(dir)

	status, err := r.Status(r.ctx, StatusOptions{})
	if err != nil || len(status.Layouts) != 2 || status.OldKeySegments != 1 || status.Servers[4].Group != "cellar" {
		t.Fatalf("got %+v, %v", status, err)
	}

	_, err = r.Reshape(r.ctx, ReshapeOptions{})
	must(t, err)
	r.healthy()
	r.follower().wantSnapshots(dir)
}

func TestAHomeWithReleasedFeaturesOpens(t *testing.T) {
	r := featureSample(t)
	for i, url := range r.urls {
		must(t, config.SetServerURL(home.Dir(r.dir).Config(), i+2, url))
	}

	r.open()
	r.sync()
	r.wantSnapshots(filepath.Dir(r.dir))
}

func TestTheFormatPageIsEnoughToReadEveryFeature(t *testing.T) {
	dir := filepath.Dir(featureSample(t).dir)
	master, err := home.ReadKey(dir + "/key")
	must(t, err)

	p := &plainReader{t: t, root: dir, catalog: "2", master: master, rows: map[string][]byte{}}
	p.load()
	wantSums(t, dir, "reshaped", p.file)
}
