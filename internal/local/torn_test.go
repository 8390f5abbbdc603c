package local

import (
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
	for name, full := range map[string]bool{"with room": false, "on a full disk": true} {
		t.Run(name, func(t *testing.T) {
			const steps = 10 // a batch and a half
			dir, copied := volume.Directory(t.TempDir()), volume.Directory(t.TempDir())

			original := openSpool(t, newIndex(t), dir)
			for i := 1; i <= steps; i++ {
				must(t, step(original, i))
			}
			must(t, original.Sync())
			must(t, os.CopyFS(string(copied), os.DirFS(string(dir))))
			must(t, original.Close())
			before, _ := original.Closed(0, -1)

			var disk volume.Disk = copied
			if full {
				disk = fullDisk{copied}
			}
			first := openSpool(t, newIndex(t), disk)
			after, _ := first.Closed(0, -1)

			if len(after) != 2 || after[0].Segment != before[0].Segment || (after[1].Segment == before[1].Segment) != full {
				t.Errorf("%v became %v", before, after)
			}

			second := openSpool(t, newIndex(t), disk)
			if again, _ := second.Closed(1, -1); again[0] != after[1] || first.Pending() != second.Pending() {
				t.Errorf("%v became %v", after, again)
			}
			if stepsIn(t, first) != steps || stepsIn(t, second) != steps {
				t.Error("steps are missing")
			}
		})
	}
}
