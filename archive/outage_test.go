package archive

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

func TestDegradedWriteIsCompletedLater(t *testing.T) {
	for name, fault := range map[string]faults.Hook{
		"down":         faults.Fail(faults.ErrInjected),
		"denies write": faults.Only(faults.Put, "", faults.Fail(faults.ErrInjected)),
	} {
		t.Run(name, func(t *testing.T) {
			r := newSmallRig(t)
			r.faults[3].Before(fault)
			want := files{"f": r.store("f", 300*kib)}

			result, err := r.Sync(r.ctx)
			wantError(t, err, ErrDegraded)
			if result.PendingBytes != 0 || fmt.Sprint(result.BadServers) != "[4]" || r.status().Servers[3].State != "unreachable" {
				t.Errorf("got %+v and %+v", result, r.status().Servers[3])
			}

			r.reopen()
			r.sync()
			r.healthy()
			r.wipe(1, 2)
			r.recovered(RecoverOptions{URLs: r.urls[2:], ReadOnly: true}).verify(want)
		})
	}
}

func TestWithTooFewServersWritesWaitAndResumeUnasked(t *testing.T) {
	t.Parallel() // it waits for a retry
	r := newRig(t)
	r.takeDown(1, 3)
	want := files{"f": r.store("f", 300*kib)}

	_, err := r.Sync(r.ctx)
	status := r.status()
	for _, message := range []string{fmt.Sprint(err), status.UploadError} {
		for _, word := range []string{"server 1", "server 3", "injected"} {
			if !strings.Contains(message, word) {
				t.Errorf("%q does not say %q", message, word)
			}
		}
	}
	if errors.Is(err, ErrDegraded) || status.PendingBytes < 300*kib {
		t.Errorf("got %v with %d bytes pending", err, status.PendingBytes)
	}
	r.verify(want)

	impatient, cancel := context.WithTimeout(r.ctx, 50*time.Millisecond)
	defer cancel()
	_, err = r.Sync(impatient)
	wantError(t, err, context.DeadlineExceeded)

	r.bringBack()
	testenv.Eventually(t, "the spool empties", func() bool { return r.state.Spool.Pending() == 0 })
	r.follower().verify(want)
}

func TestRefusedUploadsLeaveNoShardsBehind(t *testing.T) {
	r := newRig(t)
	for _, store := range r.faults[:2] {
		store.Before(faults.Only(faults.Put, "", faults.Fail(faults.ErrInjected)))
	}
	r.store("f", 100*kib)

	for range 3 {
		if _, err := r.Sync(r.ctx); err == nil {
			t.Fatal("two servers took a write that needs three")
		}
	}
	if shards := r.allObjects(segment.Dir); len(shards) > 0 {
		t.Errorf("each retry adds to %v", shards)
	}
}

func TestNothingIsWrittenToAnUnpluggedDisk(t *testing.T) {
	r := newRig(t)
	r.storeAll("old", 1, kib)
	must(t, errors.Join(os.Rename(r.urls[1], r.urls[1]+".unplugged"), os.Mkdir(r.urls[1], 0o700)))

	r.store("new", kib)
	_, err := r.Sync(r.ctx)
	wantError(t, err, ErrDegraded)
	_, err = r.Check(r.ctx, CheckOptions{Repair: true})
	wantError(t, err, ErrDegraded)

	must(t, errors.Join(os.Remove(r.urls[1]), os.Rename(r.urls[1]+".unplugged", r.urls[1])))
	if usage := r.traffic(func() { r.sync() }); usage.BytesWritten > 64*kib {
		t.Errorf("its return cost %d bytes", usage.BytesWritten)
	}
	r.healthy()
}

func TestSwappedServersAreNotWrittenTo(t *testing.T) {
	r := newRig(t)
	r.configure(func(c *config.Config) { c.Servers[0], c.Servers[1] = c.Servers[1], c.Servers[0] })

	r.store("f", kib)
	if _, err := r.Sync(r.ctx); err == nil || !strings.Contains(err.Error(), "holds server 2") {
		t.Errorf("got %v", err)
	}
}

func TestAMovedServerNeedsOnlyItsNewAddress(t *testing.T) {
	r := newRig(t)
	want := r.storeAll("f", 1, kib)

	moved := directories(t, 1)[0]
	must(t, os.Rename(r.urls[0], moved))
	r.urls[0] = moved
	r.configure(func(c *config.Config) { c.Servers[0].URL = moved })
	r.sync()

	follower := r.recovered(RecoverOptions{URLs: r.urls[2:], ReadOnly: true})
	follower.healthy()
	follower.verify(want)
}

func TestAReadGoesAroundAHungServer(t *testing.T) {
	r := newRig(t)
	want := r.storeAll("f", 4, mib)

	for hung := range r.urls {
		r.reopen()
		r.faults[hung].Before(faults.Hang())
		r.verify(want)
	}
}

func TestAFileLargerThanTheSpoolStreamsThrough(t *testing.T) {
	const limit = 4 * mib
	r := newRigOn(t, InitOptions{URLs: directories(t, 4)}, Options{SpoolSize: limit})

	r.faults[0].Before(func(context.Context, faults.Op, string) error {
		if pending := r.state.Spool.Pending(); pending > limit+64*kib {
			t.Errorf("%d bytes are in a spool of %d", pending, limit)
		}
		return nil
	})
	r.follower().verify(r.storeAll("f", 1, 4*limit))
}

func TestAFullSpoolRefusesWritesAndKeepsWhatItHas(t *testing.T) {
	t.Parallel() // it waits until uploads count as stalled

	r := newRigOn(t, InitOptions{URLs: directories(t, 4)}, Options{SpoolSize: 4 * mib})
	r.takeDown(1, 2)
	want := files{"kept": r.store("kept", 2*mib)}

	wantError(t, r.tryWrite("large", r.random(5*mib)), syscall.ENOSPC)
	r.remove("large")

	r.bringBack()
	r.sync()
	r.follower().verify(want)
}

func TestWritesThatFailAfterCloseFailTheNextSync(t *testing.T) {
	t.Parallel() // it waits until uploads count as stalled

	r := newRigOn(t, InitOptions{URLs: directories(t, 4)}, Options{SpoolSize: 4 * mib})
	r.takeDown(1, 2)
	r.store("mapped", 3*mib)

	// As the kernel writes a mapping back: no Flush follows, and Close's error is dropped.
	file, err := r.openFile(r.tree, "mapped")
	must(t, err)
	must(t, file.WriteAt(r.ctx, r.random(3*mib), 0))
	wantError(t, file.Close(r.ctx), syscall.ENOSPC)

	r.bringBack()
	_, err = r.Sync(r.ctx)
	wantError(t, err, syscall.ENOSPC)
	r.sync()
}

func TestNewestContentWinsOverAnUploadInFlight(t *testing.T) {
	r := newSmallRig(t)
	release := make(chan struct{})
	for _, store := range r.faults {
		store.Before(faults.Only(faults.Put, segment.Dir, faults.HangUntil(release)))
	}

	var newest []byte
	for range 20 {
		r.store("doc", 70*kib)
		newest = r.store("doc.tmp", 70*kib)
		must(t, r.tree.Rename(tree.Name{Dir: tree.Root, Name: "doc.tmp"}, tree.Name{Dir: tree.Root, Name: "doc"}, tree.RenameReplace))
	}
	if commit := r.status().Commit; commit != 1 {
		t.Errorf("commit %d names data that the servers lack", commit)
	}

	close(release)
	r.sync()
	follower := r.follower()
	follower.verify(files{"doc": newest})

	history, err := follower.History(r.ctx)
	must(t, err)
	for _, commit := range history {
		_, err := follower.Get(r.ctx, "/", t.TempDir(), GetOptions{At: Point{Commit: commit.Number}})
		must(t, err)
	}
}

func TestAHiccupOnlySlowsALargeCopy(t *testing.T) {
	r := newRigOn(t, InitOptions{URLs: directories(t, 4)}, Options{SpoolSize: 4 * mib})
	for _, store := range r.faults[:2] {
		store.Before(faults.Only(faults.Put, "", faults.First(1, faults.Fail(faults.ErrInjected))))
	}
	r.follower().verify(r.storeAll("f", 1, 8*mib))
}

func TestARepairCountsOnlyOnceItsCommitIsOnTheServers(t *testing.T) {
	r := newRig(t)
	r.storeAll("f", 1, kib)
	must(t, os.Remove(r.objects(4, segment.Dir)[0]))

	for _, store := range r.faults {
		store.Before(faults.Only(faults.Put, catalog.LogDir, faults.Fail(faults.ErrInjected)))
	}
	if _, err := r.Repair(r.ctx, RepairOptions{Servers: []RepairTarget{{Server: 4}}}); err == nil {
		t.Fatal("the repair was committed")
	}
	if status := r.status(); status.CanLose == 2 {
		t.Errorf("status: %+v", status.Servers)
	}

	r.reopen()
	r.sync()
}

func TestACommitOnTooFewServersReleasesNothing(t *testing.T) {
	r := newRig(t)
	for _, store := range r.faults[:2] {
		store.Before(faults.Only(faults.Put, catalog.LogDir, faults.Fail(faults.ErrInjected)))
	}
	want := files{"f": r.store("f", 100*kib)}

	result, err := r.Sync(r.ctx)
	if wantError(t, err, segment.ErrTooFewServers); result.PendingBytes < 100*kib || result.Commit != 1 {
		t.Errorf("got %+v", result)
	}

	r.reopen()
	r.sync()
	r.wipe(3, 4)
	r.follower().verify(want)
}

func TestAServerThatComesBackInAnOlderStateIsNotVouchedFor(t *testing.T) {
	r := newRig(t)
	want := r.storeAll("old", 1, kib)
	earlier, err := r.faults[2].Snapshot(r.ctx, "")
	must(t, err)

	maps.Copy(want, r.storeAll("new", 1, kib))
	must(t, r.faults[2].RollBack(r.ctx, "", earlier))

	result, err := r.Sync(r.ctx)
	if wantError(t, err, ErrDegraded); !slices.Equal(result.BadServers, []int{3}) {
		t.Errorf("bad servers: %v", result.BadServers)
	}

	r.repair(3)
	r.sync()
	r.wipe(1, 2)
	r.verify(want)
}
