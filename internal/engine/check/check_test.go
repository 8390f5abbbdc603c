package check_test

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

func stored(t *testing.T) *rig.Home {
	h := rig.New(t)
	for _, name := range []string{"a", "b", "c"} {
		h.Store(name, 500_000)
		h.Synced()
	}
	return h
}

func TestASampleReadsItsShare(t *testing.T) {
	h := stored(t)

	tenth, err := h.Check(h.Ctx, archive.CheckOptions{Sample: 0.1})
	rig.Must(t, err)
	all, err := h.Check(h.Ctx, archive.CheckOptions{Full: true})
	rig.Must(t, err)

	if all.BytesRead < all.StoredBytes*9/10 || tenth.BytesRead > all.BytesRead/5 || tenth.DetectionProbability >= all.DetectionProbability {
		t.Errorf("a tenth: %+v; all: %+v", tenth, all)
	}
}

func TestAnAuditNamesTheServerWithoutAHome(t *testing.T) {
	h, credential := stored(t), filepath.Join(t.TempDir(), "credential")
	rig.Must(t, h.ExportAudit(h.Ctx, credential))
	h.Stop()
	rig.Must(t, os.RemoveAll(h.Dir))
	rig.Must(t, rig.Err(archive.Audit(h.Ctx, credential, archive.CheckOptions{})))

	rig.Must(t, os.Remove(h.Objects(3, "data/*/*")[0]))
	result, err := archive.Audit(h.Ctx, credential, archive.CheckOptions{})
	if rig.WantError(t, err, archive.ErrDegraded); !slices.Equal(result.BadServers, []int{3}) {
		t.Errorf("got %+v", result)
	}
}

func TestASpotCheckTakesPresenceFromListings(t *testing.T) {
	const segments = 240

	h := rig.New(t)
	for i := range segments {
		h.Store(strconv.Itoa(i), 100)
		h.Synced()
	}

	var reads atomic.Int64
	h.Trouble(faults.Only(faults.Get, "data/", func(context.Context, faults.Op, string) error { reads.Add(1); return nil }), 1)
	if result, err := h.Check(h.Ctx, archive.CheckOptions{}); err != nil || reads.Load() > segments/3 || result.Segments != segments {
		t.Fatalf("%d reads: %+v, %v", reads.Load(), result, err)
	}

	rig.Must(t, os.Remove(h.Objects(2, "data/*/*")[7]))
	rig.Must(t, os.Truncate(h.Objects(3, "data/*/*")[9], 100))
	result, err := h.Check(h.Ctx, archive.CheckOptions{})
	if rig.WantError(t, err, archive.ErrDegraded); !slices.Equal(result.BadServers, []int{2, 3}) {
		t.Errorf("got %+v", result)
	}
}

func TestASpotCheckReadsFromListedShardsToo(t *testing.T) {
	h := rig.New(t)
	for i := range 30 {
		h.Store(strconv.Itoa(i), 100)
		h.Synced()
	}

	shard := filepath.Base(h.Objects(2, "data/*/*")[7])
	h.Trouble(faults.Only(faults.Get, "data/", func(_ context.Context, _ faults.Op, name string) error {
		if strings.HasSuffix(name, shard) {
			return cloudio.ErrCorrupt
		}
		return nil
	}), 2)

	result, err := h.Check(h.Ctx, archive.CheckOptions{Sample: 1e-6})
	if rig.WantError(t, err, archive.ErrDegraded); !slices.Equal(result.BadServers, []int{2}) {
		t.Errorf("got %+v", result)
	}
}
