package local

import (
	"errors"
	"os"
	"syscall"
	"testing"

	"github.com/fmsrfs/fmsrfs/internal/local/volume"
)

// fullDisk takes no new file.
type fullDisk struct{ volume.Directory }

func (d fullDisk) Open(name string, create bool) (volume.File, error) {
	if create {
		return nil, syscall.ENOSPC
	}
	return d.Directory.Open(name, create)
}

func TestOnlyABatchThatWasLeftOpenGetsANewID(t *testing.T) {
	const steps = 10 // a batch and a part
	dir, copied := volume.Directory(t.TempDir()), volume.Directory(t.TempDir())

	original := openSpool(t, newIndex(t), dir)
	for i := 1; i <= steps; i++ {
		must(t, step(original, i))
	}
	must(t, original.Sync())
	must(t, os.CopyFS(string(copied), os.DirFS(string(dir))))
	must(t, original.Close())
	before, _ := original.Closed(0, -1)

	if _, err := OpenSpool(newIndex(t), SpoolOptions{Disk: fullDisk{copied}}); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("without room for the new ID: %v", err)
	}

	first := openSpool(t, newIndex(t), copied)
	after, _ := first.Closed(0, -1)
	if len(after) != 2 || after[0].Segment != before[0].Segment || after[1].Segment == before[1].Segment {
		t.Fatalf("%v became %v", before, after)
	}

	second := openSpool(t, newIndex(t), copied)
	if again, _ := second.Closed(1, -1); again[0] != after[1] || first.Pending() != second.Pending() {
		t.Errorf("%v became %v", after, again)
	}
	if stepsIn(t, first) != steps || stepsIn(t, second) != steps {
		t.Error("steps are missing")
	}
}
