package archive

import (
	"context"
	"errors"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

func TestTheMachineAndTwoServersAreLost(t *testing.T) {
	r := newRigOn(t, InitOptions{URLs: directories(t, 4), Passphrase: "caf\u00e9"}, Options{})
	want := r.storeAll("f", 5, 200*kib)
	must(t, errors.Join(r.Close(), os.RemoveAll(r.dir), os.RemoveAll(r.urls[0]), os.RemoveAll(r.urls[2])))

	next := r.recovered(RecoverOptions{URLs: []string{r.urls[3], r.urls[1]}, Passphrase: "cafe\u0301"})
	next.verify(want)

	spare := directories(t, 2)
	_, err := next.Repair(r.ctx, RepairOptions{Servers: []RepairTarget{{Server: 1, To: spare[0]}, {Server: 3, To: spare[1]}}})
	must(t, err)
	next.healthy()

	// The replacements alone have everything, and know where the others are.
	last := next.recovered(RecoverOptions{URLs: spare, Passphrase: "caf\u00e9"})
	last.healthy()
	r.wipe(2, 4)
	last.verify(want)
}

func TestPassphraseChange(t *testing.T) {
	r := newRigOn(t, InitOptions{URLs: directories(t, 4), Passphrase: "old"}, Options{})

	r.takeDown(4)
	if r.SetPassphrase(r.ctx, "new") == nil {
		t.Error("the passphrase changed while a server kept the old one")
	}
	r.bringBack()
	must(t, r.SetPassphrase(r.ctx, "new"))

	dir := filepath.Join(t.TempDir(), "home")
	_, err := Recover(r.ctx, dir, RecoverOptions{URLs: r.urls, Passphrase: "old"})
	wantError(t, err, ErrWrongKey)
	if home.Present(dir) {
		t.Error("a refused recover made a home")
	}
	r.recovered(RecoverOptions{Passphrase: "new"})
}

func TestCheckpointsBoundRecovery(t *testing.T) {
	const commits = 600
	r := newRig(t)
	want := r.storeAll("f", 1, kib)

	for range commits {
		must(t, r.committer.Commit(r.ctx, nil, r.state.Spool.Committed(), 0))
	}

	var meter cloudio.Meter
	home := filepath.Join(t.TempDir(), "home")
	_, err := Recover(cloudio.WithMeter(r.ctx, &meter), home, RecoverOptions{URLs: r.urls, KeyFile: r.home.Key(), ReadOnly: true})
	must(t, err)
	if requests := meter.Usage().Requests; requests > commits/2 {
		t.Errorf("recovery took %d requests after %d commits", requests, commits)
	}

	follower := r.follower()
	follower.verifyAt(Point{Commit: 2}, want)
	if history, _ := follower.History(r.ctx); len(history) < commits {
		t.Errorf("history has %d points after recovery", len(history))
	}
}

func TestDamagedIndexLeadsToRecoverAndKeepsTheSpool(t *testing.T) {
	glob := func(r *rig, pattern string) []string {
		paths, err := filepath.Glob(filepath.Join(r.dir, "index", pattern))
		must(r.t, err)
		return paths
	}

	for name, harm := range map[string]func(r *rig){
		"deleted":          func(r *rig) { must(r.t, os.RemoveAll(r.home.Index())) },
		"a bit in a table": func(r *rig) { r.alter(glob(r, "*.sst"), flipMiddle) },
		"tables inverted":  func(r *rig) { r.alter(glob(r, "*.sst"), invert) },
		"table ends":       func(r *rig) { r.alter(glob(r, "*.sst"), func(d []byte) { invert(d[len(d)-40:]) }) },
		"table gone":       func(r *rig) { must(r.t, os.Remove(glob(r, "*.sst")[0])) },
		"table cut":        func(r *rig) { must(r.t, os.Truncate(glob(r, "*.sst")[0], 0)) },
		"manifest altered": func(r *rig) { r.alter(glob(r, "MANIFEST"), invert) },
		"manifest cut":     func(r *rig) { must(r.t, os.Truncate(glob(r, "MANIFEST")[0], 16)) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			want := r.storeAll("sent", 20, kib)
			r.takeDown(1, 2)
			want["unsent"] = r.store("unsent", 100*kib)
			must(t, r.Close())

			harm(r)
			err := r.tryOpen()
			if wantError(t, err, ErrIndexDamaged); !strings.Contains(err.Error(), "fmsrfs recover") || strings.Contains(err.Error(), "\n") {
				t.Errorf("the message is %q", err)
			}

			_, err = Recover(r.ctx, r.dir, RecoverOptions{})
			must(t, err)
			r.open()
			r.sync()
			r.follower().verify(want)
		})
	}
}

func TestTheOldWriterTurnsReadOnlyAndKeepsItsSpool(t *testing.T) {
	old := newRig(t)
	shared := old.storeAll("shared", 1, kib)
	next := old.recovered(RecoverOptions{})

	late := old.store("late", 100*kib)
	_, err := old.Sync(old.ctx)
	wantError(t, err, ErrReadOnly)
	wantError(t, old.tryWrite("more", nil), syscall.EROFS)
	_, err = old.GC(old.ctx, GCOptions{})
	wantError(t, err, ErrReadOnly)

	want := next.storeAll("next", 1, kib)
	_, err = next.GC(next.ctx, GCOptions{})
	must(t, err)

	old.reopen()
	old.verify(files{"late": late})
	if status := old.status(); !status.ReadOnly || status.PendingBytes == 0 {
		t.Errorf("status: %+v", status)
	}

	follower := next.follower()
	follower.verify(shared)
	follower.verify(want)
	if names := follower.names(Point{}); slices.Contains(names, "late") {
		t.Errorf("the old writer's change is in the archive: %v", names)
	}

	// Taking over again brings the change in.
	must(t, old.Close())
	_, err = Recover(old.ctx, old.dir, RecoverOptions{})
	must(t, err)
	old.open()
	old.sync()

	want["late"] = late
	follower = old.follower()
	follower.verify(shared)
	follower.verify(want)
}

func TestTheOldWriterVouchesForNothing(t *testing.T) {
	old := newRig(t)
	old.storeAll("f", 1, kib)
	old.recovered(RecoverOptions{})

	for range 2 { // the first finds the takeover
		_, err := old.Sync(old.ctx)
		wantError(t, err, ErrReadOnly)
	}
	_, err := old.Check(old.ctx, CheckOptions{Repair: true})
	wantError(t, err, ErrReadOnly)

	if status := old.status(); status.CanLose != 0 || status.Level != "danger" || !status.ReadOnly {
		t.Errorf("status: %+v", status)
	}
}

func TestATakeoverDuringACommitIsNoticed(t *testing.T) {
	old := newRig(t)
	release := make(chan struct{})
	reached := make(chan struct{}, len(old.faults))

	for _, store := range old.faults {
		store.Before(faults.Only(faults.Put, catalog.LogDir, func(context.Context, faults.Op, string) error {
			reached <- struct{}{}
			<-release
			return nil
		}))
	}
	old.store("late", kib)

	done := make(chan error)
	go func() {
		_, err := old.Sync(old.ctx)
		done <- err
	}()

	<-reached
	next := old.recovered(RecoverOptions{})
	close(release)
	wantError(t, <-done, ErrReadOnly)

	want := next.storeAll("next", 1, kib)
	next.follower().verify(want)
}

func TestACopyMadeDuringACommitDoesNotReviveIt(t *testing.T) {
	r := newRig(t)
	r.store("first", kib)
	for _, store := range r.faults {
		store.Before(faults.Only(faults.Put, catalog.LogDir, faults.Fail(faults.ErrInjected)))
	}
	if _, err := r.Sync(r.ctx); err == nil {
		t.Fatal("the commit was sent")
	}
	must(t, r.Close())

	stale := *r
	stale.dir = filepath.Join(t.TempDir(), "home")
	must(t, exec.Command("cp", "-a", r.dir, stale.dir).Run())

	r.open()
	r.sync()
	want := r.storeAll("second", 1, kib)
	r.remove("first")
	r.sync()
	r.gc(GCOptions{})

	stale.open()
	if _, err := stale.GC(r.ctx, GCOptions{}); !errors.Is(err, ErrReadOnly) {
		t.Errorf("gc in the copy said %v", err)
	}
	r.follower().verify(want)
}

func TestAStaleCopyOfTheHomeOverwritesNothing(t *testing.T) {
	for _, collect := range []bool{false, true} {
		r := newRig(t)
		r.storeAll("first", 1, kib)
		must(t, r.Close())

		stale := *r
		stale.dir = filepath.Join(t.TempDir(), "home")
		must(t, exec.Command("cp", "-a", r.dir, stale.dir).Run())

		r.open()
		want := r.storeAll("second", 1, kib)
		if collect {
			_, err := r.GC(r.ctx, GCOptions{})
			must(t, err)
		}

		stale.open()
		_, err := stale.GC(r.ctx, GCOptions{})
		wantError(t, err, ErrReadOnly)
		r.follower().verify(want)
	}
}

func TestFollowerKeepsUpThroughRepairGCAndTakeover(t *testing.T) {
	r := newSmallRig(t)
	follower := r.follower()
	wantError(t, follower.tryWrite("f", nil), ErrReadOnly)

	want := r.storeAll("f", 2, 100*kib)
	testenv.Eventually(t, "the follower sees the file unasked", func() bool {
		_, err := follower.tree.Lookup(tree.Root, "f1")
		return err == nil
	})

	r.storeAll("gone", 1, 100*kib)
	r.remove("gone0")
	r.wipe(1)
	r.repair(1)
	_, err := r.GC(r.ctx, GCOptions{})
	must(t, err)
	follower.verify(want)

	maps.Copy(want, r.recovered(RecoverOptions{}).storeAll("next", 1, kib))
	follower.verify(want)
	follower.healthy()
}

func TestRollbackIsRefusedAndRepaired(t *testing.T) {
	r := newRig(t)
	r.storeAll("old", 1, kib)
	earlier, err := r.faults[0].Snapshot(r.ctx, catalog.LogDir)
	must(t, err)

	want := r.storeAll("new", 1, kib)
	follower := r.follower()
	for _, store := range r.faults {
		must(t, store.RollBack(r.ctx, catalog.LogDir, earlier))
	}

	if _, err := follower.Sync(r.ctx); err == nil || !strings.Contains(err.Error(), "rolled back") {
		t.Errorf("the follower said %v", err)
	}
	follower.verify(want)
	must(t, follower.Close())
	if _, err := Recover(r.ctx, follower.dir, RecoverOptions{ReadOnly: true}); err == nil {
		t.Error("a home that had seen more was rolled back")
	}

	// A sync that succeeds must mean that a recovery gets everything.
	maps.Copy(want, r.storeAll("newer", 1, kib))
	r.follower().verify(want)
}

func TestOneHonestCopyOfTheCatalogIsEnough(t *testing.T) {
	r := newRig(t)
	r.storeAll("old", 1, kib)
	earlier, err := r.faults[0].Snapshot(r.ctx, catalog.LogDir)
	must(t, err)
	want := r.storeAll("new", 1, kib)

	must(t, r.faults[0].RollBack(r.ctx, catalog.LogDir, earlier))
	r.alter(r.objects(2, catalog.LogDir), flipMiddle)

	// An old commit under the newest name, and under a name beyond it.
	commits := r.objects(3, catalog.LogDir)
	first, err := os.ReadFile(commits[0])
	newest := commits[len(commits)-1]
	must(t, errors.Join(err, os.WriteFile(newest, first, 0o600), os.WriteFile(newest[:len(newest)-1]+"f", first, 0o600)))

	r.recovered(RecoverOptions{URLs: r.urls[:2]}).verify(want)
}

func TestRecoveryNeedsNoFreshListing(t *testing.T) {
	r := newRig(t)
	frozen := func(_ int, store cloudio.Store) cloudio.Store { return lateListing{store} }

	r.storeAll("first", 1, kib)
	want := r.recovered(RecoverOptions{}).storeAll("second", 1, kib)
	r.recoveredIn(dialing(r.ctx, r.hooks, frozen), RecoverOptions{ReadOnly: true}).verifyWithoutFollowing(want)
}

// lateListing lists nothing yet.
type lateListing struct{ cloudio.Store }

func (lateListing) List(context.Context, string, func(cloudio.Object) error) error { return nil }

func (r *rig) verifyWithoutFollowing(want files) {
	r.t.Helper()
	for name := range want {
		_, err := r.tree.Lookup(tree.Root, name)
		must(r.t, err)
	}
	r.verify(want)
}

func TestALostCommitCostsOnlyItsOwnFiles(t *testing.T) {
	r := newRig(t)
	want := r.storeAll("before", 1, kib)
	r.storeAll("within", 1, kib)
	lost := r.state.Index.Head().Position().Name()
	must(t, r.tryWriteAt("within0", []byte("more"), kib))
	maps.Copy(want, r.storeAll("after", 1, kib))
	r.alter(r.allObjects(lost), flipMiddle)

	salvage := *r
	salvage.dir = filepath.Join(t.TempDir(), "home")
	_, err := Recover(r.ctx, salvage.dir, RecoverOptions{URLs: r.urls, KeyFile: r.home.Key()})
	wantError(t, err, ErrLost)

	salvage.open()
	salvage.verify(want)
	if !salvage.ReadOnly() {
		t.Error("a home with gaps may write, and so collect what it cannot see")
	}
}

func TestRecoverKeepsAnIndexThatKnowsMoreThanTheServers(t *testing.T) {
	r := newRig(t)
	want := r.storeAll("within", 1, kib)
	lost := r.state.Index.Head().Position().Name()
	maps.Copy(want, r.storeAll("after", 1, kib))
	r.alter(r.allObjects(lost), flipMiddle)
	must(t, r.Close())

	if _, err := Recover(r.ctx, r.dir, RecoverOptions{}); err == nil {
		t.Error("recover reported no gap")
	}

	r.open()
	r.verify(want)
	_, err := r.Check(r.ctx, CheckOptions{Full: true, Repair: true})
	must(t, err)
	r.follower().verify(want)
}

func TestAnIndexFromBeforeALostCommitDoesNotStopRecover(t *testing.T) {
	r := newRig(t)
	want := r.storeAll("before", 1, kib)
	must(t, r.Close())

	older := *r
	older.dir = filepath.Join(t.TempDir(), "home")
	must(t, exec.Command("cp", "-a", r.dir, older.dir).Run())

	r.open()
	r.storeAll("within", 1, kib)
	lost := r.state.Index.Head().Position().Name()
	r.storeAll("after", 1, kib)
	r.alter(r.allObjects(lost), flipMiddle)

	_, err := Recover(r.ctx, older.dir, RecoverOptions{})
	wantError(t, err, ErrLost)

	older.open()
	older.verify(want)
}

func TestAFileThatALostCommitTouchedNeverReadsAsAMixture(t *testing.T) {
	r := newRig(t)
	var commits []string
	must(t, r.tryWrite("f", []byte("aaaaaaaa")))

	for i, data := range []string{"BBBB", "CCCC"} {
		r.sync()
		commits = append(commits, r.state.Index.Head().Position().Name())
		must(t, r.tryWriteAt("f", []byte(data), int64(4*i)))
	}
	r.sync()
	r.alter(r.allObjects(commits[1]), flipMiddle)

	r.dir = filepath.Join(t.TempDir(), "home")
	_, err := Recover(r.ctx, r.dir, RecoverOptions{URLs: r.urls, KeyFile: r.home.Key()})
	wantError(t, err, ErrLost)

	r.open()
	_, err = r.read("f")
	wantError(t, err, ErrLost)
}

func TestATakeoverFromStaleServersDoesNotForkTheLog(t *testing.T) {
	r := newRigOn(t, InitOptions{URLs: directories(t, 3), Need: 1}, Options{})
	r.storeAll("old", 1, kib)
	r.takeDown(3)

	want := files{}
	for _, name := range []string{"a", "b"} {
		want[name] = r.store(name, kib)
		_, err := r.Sync(r.ctx)
		wantError(t, err, ErrDegraded)
	}
	must(t, r.Close())

	onlyThird := func(number int, store cloudio.Store) cloudio.Store {
		faulty := faults.Wrap(store)
		if number != 3 {
			faulty.Before(faults.Fail(faults.ErrInjected))
		}
		return faulty
	}
	hasty := r.recoveredIn(dialing(r.ctx, r.hooks, onlyThird), RecoverOptions{URLs: r.urls[2:]})

	if _, err := hasty.GC(r.ctx, GCOptions{}); !errors.Is(err, ErrReadOnly) {
		t.Errorf("gc said %v", err)
	}
	r.recovered(RecoverOptions{}).verify(want)
}

func TestBlankServersDoNotVoteACommitAway(t *testing.T) {
	r := newRig(t)
	r.storeAll("old", 1, kib)
	r.storeAll("new", 1, kib)
	r.wipe(3, 4)

	hide := func(_ int, store cloudio.Store) cloudio.Store {
		faulty := faults.Wrap(store)
		faulty.Before(faults.Only(faults.Get, r.state.Index.Head().Position().Name(), faults.Fail(faults.ErrInjected)))
		return faulty
	}

	// A home with settings knows all four servers from the start.
	must(t, errors.Join(r.Close(), os.RemoveAll(r.home.Index()), os.RemoveAll(r.home.Spool())))
	if result, err := Recover(dialing(r.ctx, r.hooks, hide), r.dir, RecoverOptions{}); err == nil {
		t.Errorf("recovered commit %d of %d", result.Commit, r.state.Index.Head().Number)
	}
}

func TestARecoveredHomeCompletesDegradedCommits(t *testing.T) {
	r := newRigOn(t, InitOptions{URLs: directories(t, 3), Need: 1}, Options{})
	r.faults[2].Before(faults.Only(faults.Put, catalog.LogDir, faults.Fail(faults.ErrInjected)))
	want := files{"a": r.store("a", kib)}
	must(t, r.uploader.Flush(r.ctx))

	r.bringBack()
	r.remote.Pool.Retry()
	want["b"] = r.store("b", kib)
	must(t, errors.Join(r.uploader.Flush(r.ctx), r.Close()))

	r.recovered(RecoverOptions{}).sync()
	r.wipe(1, 2)
	r.follower().verify(want)
}

func TestARecoveredHomeKnowsOfAnUnfinishedRepair(t *testing.T) {
	r := newRig(t)
	r.storeAll("f", 1, kib)
	must(t, os.Remove(r.objects(4, "data/")[0]))

	_, err := r.recovered(RecoverOptions{}).Sync(r.ctx)
	wantError(t, err, ErrDegraded)
}
