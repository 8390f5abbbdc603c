package scrub_test

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func TestAnIdleArchiveFindsAndRepairsRot(t *testing.T) {
	h := rig.New(t)
	h.Store("f", 1000)
	h.Synced()
	h.Stop()

	shard := h.Objects(2, "data/*/*")[0]
	data, err := os.ReadFile(shard)
	rig.Must(t, err)
	data[len(data)/2] ^= 1
	rig.Must(t, os.WriteFile(shard, data, 0o600))

	a, err := archive.Open(h.Ctx, h.Dir, archive.Options{Checker: true, IdleAfter: time.Millisecond, CheckEvery: 50 * time.Millisecond})
	rig.Must(t, err)
	defer a.Close()

	testenv.Eventually(t, "the shard is replaced", func() bool { return !slices.Contains(h.Objects(2, "data/*/*"), shard) })
	rig.Must(t, rig.Err(a.Check(h.Ctx, archive.CheckOptions{Full: true})))
}

// idling opens a home with a checker that is always due.
func idling(t *testing.T, h *rig.Home) *archive.Archive {
	h.Stop()
	a, err := archive.Open(h.Ctx, h.Dir, archive.Options{Checker: true, IdleAfter: time.Millisecond, CheckEvery: 50 * time.Millisecond})
	rig.Must(t, err)
	t.Cleanup(func() { a.Close() })
	return a
}

func statusOf(t *testing.T, a *archive.Archive) archive.Status {
	status, err := a.Status(t.Context(), archive.StatusOptions{})
	rig.Must(t, err)
	return status
}

func TestARefusedShardIsNotChecked(t *testing.T) {
	h := rig.New(t)
	h.Store("f", 1000)
	h.Synced()
	h.Trouble(faults.Only(faults.Get, "data/", faults.Fail(fmt.Errorf("in cold storage: %w", cloudio.ErrDenied))), 2)

	a := idling(t, h)
	testenv.Eventually(t, "three rounds", func() bool { return len(statusOf(t, a).Events) >= 3 })

	status := statusOf(t, a)
	if server := status.Servers[1]; server.State == "ok" || !strings.Contains(server.Reason, "cold storage") || !status.Checker.LastSweep.IsZero() || status.Checker.Unchecked == 0 {
		t.Errorf("the server is %+v, and the checker %+v", server, status.Checker)
	}

	h.Back()
	testenv.Eventually(t, "a sweep finishes", func() bool { return !statusOf(t, a).Checker.LastSweep.IsZero() })
}

func TestNothingIsRebuiltForAServerThatIsStillFull(t *testing.T) {
	h := rig.New(t)
	var shards, trials atomic.Int64
	h.Trouble(faults.Only(faults.Put, "", func(_ context.Context, _ faults.Op, name string) error {
		switch {
		case strings.HasPrefix(name, "data/"):
			shards.Add(1)
		case strings.HasSuffix(name, ".tmp"):
			trials.Add(1)
		default:
			return nil
		}
		return cloudio.ErrFull
	}), 1)

	h.Store("f", 1000)
	rig.WantError(t, h.TrySync(), archive.ErrDegraded)
	h.Stop()
	shards.Store(0)

	a := idling(t, h)
	if testenv.Eventually(t, "the checker tries for room", func() bool { return trials.Load() > 0 }); shards.Load() > 0 {
		t.Errorf("%d shards were rebuilt in vain", shards.Load())
	}

	h.Back()
	testenv.Eventually(t, "the shard is stored", func() bool { return statusOf(t, a).CanLose == 2 })
}
