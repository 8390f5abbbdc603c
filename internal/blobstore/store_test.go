package blobstore_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/engine/inject"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

func TestEqualContentIsStoredOnceWhileItCanBeLeanedOn(t *testing.T) {
	h := rig.New(t)
	data := h.Store("a", 200_000)
	h.Append("b", data)
	h.Synced()
	h.Append("c", data)
	h.Synced()
	if stored := h.State().DataBytes; stored > 13*16<<10 { // one copy, padded to whole rows
		t.Errorf("%d bytes are stored", stored)
	}

	h.Erase("data", 1, 2, 3)
	rig.WantError(t, h.TrySync(), archive.ErrLost)
	h.Append("d", data)
	h.Synced()
	h.Follower().Holds(rig.Files{"a": data, "b": data, "c": data, "d": data})
}

func TestADamagedReadCacheIsReadAround(t *testing.T) {
	h := rig.New(t)
	want := rig.Files{"f": h.Store("f", 1000)}
	h.Synced()
	h.Open()
	h.Holds(want)
	h.Stop()

	cached, _ := filepath.Glob(h.Dir + "/cache/*")
	for _, file := range cached {
		data, err := os.ReadFile(file)
		rig.Must(t, errors.Join(err, os.WriteFile(file, make([]byte, len(data)), 0o600)))
	}

	h.Open()
	if h.Holds(want); len(cached) == 0 {
		t.Error("nothing was cached")
	}
	h.Synced()
}

// refusingDisk fails to open segments, as when too many files are open.
type refusingDisk struct {
	volume.Directory
	refuses atomic.Bool
}

func (d *refusingDisk) Open(name string, create bool) (volume.File, error) {
	if d.refuses.Load() && strings.HasSuffix(name, ".segment") {
		return nil, syscall.EMFILE
	}
	return d.Directory.Open(name, create)
}

func TestASpoolThatCannotBeOpenedIsNoLoss(t *testing.T) {
	h := rig.New(t)
	h.Away(3, 4)
	want := rig.Files{"f": h.Store("f", 1000)}

	disk, hooks := &refusingDisk{Directory: volume.Directory(h.Dir + "/spool")}, inject.From(h.Ctx)
	hooks.Disk = disk
	h.Ctx = inject.With(h.Ctx, hooks)
	h.Open()

	disk.refuses.Store(true)
	rig.WantError(t, rig.Err(h.Read("f")), syscall.EMFILE)
	if lost := h.State().LostFiles; len(lost) > 0 {
		t.Errorf("%q count as lost", lost)
	}

	disk.refuses.Store(false)
	h.Back()
	h.Synced()
	h.Holds(want)
}
