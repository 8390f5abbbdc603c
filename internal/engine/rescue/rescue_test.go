package rescue_test

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

// offline returns a home with a synced file, whose later changes stay in the spool. The
// first of those makes a file named victim.
func offline(t *testing.T) (*rig.Home, rig.Files) {
	h := rig.New(t)
	files := rig.Files{"d/f": h.Store("d/f", 100), "e/f": h.Store("e/f", 100)}
	h.Synced()

	h.Away(3, 4)
	h.Append("victim", nil)
	return h, files
}

func TestABadRecordCostsOnlyItsOwnFile(t *testing.T) {
	for name, change := range map[string]func(*rig.Home, rig.Files){
		"new files": func(h *rig.Home, f rig.Files) {
			f["a"], f["x/y/b"] = h.Store("a", 200_000), h.Store("x/y/b", 100)
		},
		"an append and a removal": func(h *rig.Home, f rig.Files) {
			f["d/f"] = append(f["d/f"], h.Store("d/f", 100)...)
			h.Remove("e/f")
			delete(f, "e/f")
		},
		"a rotated directory": func(h *rig.Home, f rig.Files) {
			h.Rename("d", "d.old")
			f["d.old/f"], f["d/f"] = f["d/f"], h.Store("d/f", 100)
		},
		"swapped directories": func(h *rig.Home, f rig.Files) {
			h.Rename("d", "t")
			h.Rename("e", "d")
			h.Rename("t", "e")
			f["d/f"], f["e/f"], f["d/g"] = f["e/f"], f["d/f"], h.Store("d/g", 100)
		},
		"a rotated file": func(h *rig.Home, f rig.Files) {
			h.Rename("d/f", "d/z")
			f["d/z"], f["d/f"] = f["d/f"], h.Store("d/f", 100)
		},
	} {
		t.Run(name, func(t *testing.T) {
			h, files := offline(t)
			change(h, files)
			h.Spoil("*.journal", "victim")
			h.Back()
			h.Open()

			for range 2 {
				rig.WantError(t, h.TrySync(), archive.ErrLost, "`fmsrfs acknowledge`")
			}
			rig.Must(t, rig.Err(h.Acknowledge(h.Ctx, archive.AcknowledgeOptions{})))
			h.Synced()
			h.Follower().Holds(files)

			if kept, _ := filepath.Glob(h.Dir + "/spool/*.damaged"); len(kept) > 0 {
				t.Errorf("%q are still there", kept)
			}
		})
	}
}

func TestALostRenameOverwritesNothing(t *testing.T) {
	h, files := offline(t)
	h.Rename("d", "renamed")
	files["victim"], files["d/f.rescued"] = nil, h.Store("d/f", 100)

	h.Spoil("*.journal", "renamed")
	h.Open()
	h.Holds(files)
}

func TestAFormerWritersAppendGoesBesideTheNewVersion(t *testing.T) {
	h, files := offline(t)
	files["victim"], files["d/f.rescued"] = nil, append(files["d/f"], h.Store("d/f", 100)...)
	h.Stop()
	h.Back()

	next := h.Recovered(archive.RecoverOptions{})
	next.Remove("d/f")
	files["d/f"] = next.Store("d/f", 100)
	next.Synced()

	h.RecoverHere()
	h.Synced()
	h.Follower().Holds(files)
}

func TestRescueNeedsOnlyTheSpoolAndAdmitsWhatItLacks(t *testing.T) {
	h, _ := offline(t)
	whole, added := h.Store("whole", 100_000), h.Store("d/f", 100)
	h.Spoil("*.journal", "victim")

	dest := t.TempDir()
	result, err := archive.Rescue(h.Ctx, h.Dir, dest, "")
	if rig.WantError(t, err, archive.ErrLost); !slices.Contains(result.Incomplete, "d/f") {
		t.Errorf("got %+v", result)
	}
	if got, err := os.ReadFile(dest + "/d/f.partial"); !bytes.HasSuffix(got, added) {
		t.Errorf("the appended bytes are gone: %v", err)
	}

	dest = t.TempDir()
	rig.Must(t, errors.Join(os.RemoveAll(h.Dir+"/index"), os.Remove(h.Dir+"/config.toml")))
	rig.WantError(t, rig.Err(archive.Rescue(h.Ctx, h.Dir, dest, "")), archive.ErrLost)
	if got, err := os.ReadFile(dest + "/whole"); !bytes.Equal(got, whole) {
		t.Errorf("got %d bytes, with error %v", len(got), err)
	}
}
