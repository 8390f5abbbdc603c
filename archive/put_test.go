package archive

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// The small files of a put go in groups of these sizes.
const groupFiles, groupBytes = 64, 512 * kib

func TestOneFileThatNeedsMoreCareCostsItsGroupNothing(t *testing.T) {
	r, src := newRig(t), t.TempDir()
	sizes := []int{0, 1, 3 * kib, groupBytes - 1, tree.MaxPlaced, tree.MaxPlaced + 1}

	want, same := files{}, r.random(40*kib)
	for i := range groupFiles + 10 {
		want[fmt.Sprintf("same%02d", i)] = same
	}
	for i, size := range sizes {
		want[fmt.Sprintf("size%d", i)] = r.random(size)
	}
	for name, data := range want {
		must(t, os.WriteFile(filepath.Join(src, name), data, 0o600))
	}

	// A directory is in the way of one.
	_, err := r.Put(r.ctx, t.TempDir(), "same03", PutOptions{})
	must(t, err)

	result, err := r.Put(r.ctx, src, "/", PutOptions{})
	if err != nil || result.Files != int64(len(want)) {
		t.Fatalf("got %+v and %v", result, err)
	}

	follower := r.follower()
	for name, data := range want {
		if got, err := follower.read(name); err != nil || string(got) != string(data) {
			t.Errorf("%s: read %d bytes with error %v, want the %d written", name, len(got), err, len(data))
		}
	}
	atMost(t, "stored", r.status().DataBytes, 1.01, len(same)+3*kib+groupBytes+2*tree.MaxPlaced)
}
