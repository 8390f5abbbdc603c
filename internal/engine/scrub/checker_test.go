package scrub_test

import (
	"os"
	"slices"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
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
