package gc_test

import (
	"strconv"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

func TestATrickleOfCommitsIsGathered(t *testing.T) {
	h, files := rig.New(t), make(rig.Files)
	for i := range 40 {
		files[strconv.Itoa(i)] = h.Store(strconv.Itoa(i), 500)
		h.Synced()
	}

	rig.Must(t, rig.Err(h.CreateSnapshot(h.Ctx, "all")))
	h.Remove("0")
	h.Synced()

	before := h.State().StoredBytes
	result, err := h.GC(h.Ctx, archive.GCOptions{})
	if freed := before - h.State().StoredBytes; err != nil || len(h.Objects(1, "data/*/*")) != 1 || result.RepackedSegments != 40 || result.BytesFreed < freed*9/10 {
		t.Fatalf("%d bytes went: %+v, %v", freed, result, err)
	}

	if result, err := h.GC(h.Ctx, archive.GCOptions{}); err != nil || result.RepackedSegments != 0 {
		t.Errorf("got %+v, %v", result, err)
	}

	h.Away(1, 2)
	h.Recovered(archive.RecoverOptions{URLs: h.URLs[2:], ReadOnly: true}).HoldsAt(archive.Point{Snapshot: "all"}, files)
}
