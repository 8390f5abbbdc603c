package gc_test

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

func snapshotDays(t *testing.T, h *rig.Home, name string) (days []string) {
	snapshots, err := h.Snapshots(h.Ctx)
	rig.Must(t, err)

	for _, s := range snapshots {
		if s.Name == name {
			days = append(days, s.Time.Format("06-01-02 15"))
		}
	}
	return days
}

func TestRulesThinEachSeriesByItself(t *testing.T) {
	var now atomic.Int64
	h := rig.New(t)
	h.SetClock(func() time.Time { return time.Unix(now.Load(), 0) })

	for _, moment := range []string{"23-05-01 12", "24-06-01 12", "24-12-31 12", "25-01-30 12", "25-02-20 12", "25-02-27 12", "25-03-01 01", "25-03-01 23", "25-03-02 12"} {
		when, err := time.ParseInLocation("06-01-02 15", moment, time.Local)
		now.Store(when.Unix())
		rig.Must(t, errors.Join(err, rig.Err(h.CreateSnapshot(h.Ctx, "nightly"))))

		if moment[:2] == "23" {
			rig.Must(t, rig.Err(h.CreateSnapshot(h.Ctx, "once")))
		}
	}

	for _, step := range []struct {
		rules archive.Retention
		want  []string
	}{
		{archive.Retention{Last: 1, Daily: 2, Weekly: 2, Monthly: 3, Yearly: 2}, []string{"24-12-31 12", "25-01-30 12", "25-02-20 12", "25-02-27 12", "25-03-01 23", "25-03-02 12"}},
		{archive.Retention{Monthly: 2}, []string{"25-02-27 12", "25-03-02 12"}},
		{archive.Retention{}, []string{"25-02-27 12", "25-03-02 12"}},
		{archive.Retention{Last: 1}, []string{"25-03-02 12"}},
	} {
		before := len(snapshotDays(t, h, "nightly"))
		dry, dryErr := h.GC(h.Ctx, archive.GCOptions{Snapshots: step.rules, DryRun: true})
		done, err := h.GC(h.Ctx, archive.GCOptions{Snapshots: step.rules})
		rig.Must(t, errors.Join(dryErr, err))

		got, expired := snapshotDays(t, h, "nightly"), int64(before-len(step.want))
		if !slices.Equal(got, step.want) || len(snapshotDays(t, h, "once")) != 1 || dry.ExpiredSnapshots != expired || done.ExpiredSnapshots != expired {
			t.Fatalf("%+v keeps %q, with %+v", step.rules, got, done)
		}
	}
}

func TestGCFreesWhatLiesBetweenSnapshots(t *testing.T) {
	const size = 200_000
	h, src := rig.New(t), rig.NewLocal(t)

	kept := make(map[uint64]rig.Files)
	for night := range 5 {
		src.Write("f", rig.Random(size))
		made := h.BackUpTree(src).Snapshot

		if kept[made.Commit] = maps.Clone(src.Files); night%2 == 1 {
			rig.Must(t, rig.Err(h.DeleteSnapshot(h.Ctx, archive.Point{Snapshot: "n"})))
			delete(kept, made.Commit)
			defer func() {
				rig.WantError(t, h.Cat(h.Ctx, "f", archive.Point{Commit: made.Commit}, io.Discard), nil, "no commit")
			}()
		}
	}

	rig.Must(t, rig.Err(h.GC(h.Ctx, archive.GCOptions{})))
	if data := h.State().DataBytes; data/size != 3 {
		t.Errorf("%d bytes are left", data)
	}

	other := h.Recovered(archive.RecoverOptions{URLs: h.URLs[2:], ReadOnly: true})
	for commit, files := range kept {
		other.HoldsAt(archive.Point{Commit: commit}, files)
	}
}

func TestASnapshotsLossIsReportedUntilItIsAcknowledged(t *testing.T) {
	h, src := rig.New(t), rig.NewLocal(t, "old")
	h.BackUpTree(src)
	shard := filepath.Base(h.Objects(1, "data/*/*")[0])[:32]

	src.Remove("old")
	src.Write("new", rig.Random(100))
	h.BackUpTree(src)
	h.Erase("data/*/"+shard+"*", 1, 2, 3)

	rig.WantError(t, h.TrySync(), archive.ErrLost, `snapshot "n"`, `"old"`, "`fmsrfs acknowledge`")
	rig.Must(t, rig.Err(h.Acknowledge(h.Ctx, archive.AcknowledgeOptions{})))
	h.Synced()
}

func TestAServerThatWasAwayIsUpgradedWhenItIsBack(t *testing.T) {
	h := rig.New(t)
	upgraded := func(server int) bool {
		descriptor, err := os.ReadFile(filepath.Join(h.URLs[server-1], "fmsrfs-archive"))
		rig.Must(t, err)
		return bytes.Contains(descriptor, []byte("features snapshots,roster,rotation\n"))
	}

	h.Store("f", 100)
	if h.Synced(); upgraded(1) {
		t.Fatal("a plain write has upgraded the archive")
	}

	// The third replaces nothing, as an append-only one.
	h.Away(4)
	h.Trouble(faults.Only(faults.Put, "fmsrfs-archive", faults.Fail(cloudio.ErrDenied)), 3)
	rig.WantError(t, rig.Err(h.CreateSnapshot(h.Ctx, "s")), archive.ErrDegraded)

	h.Trouble(nil, 4)
	h.Open()
	if h.Synced(); !upgraded(1) || upgraded(3) || !upgraded(4) {
		t.Error("the servers are not upgraded just where they allow it")
	}
}
