package archive

import (
	"context"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
)

func (r *rig) gc(o GCOptions) GCResult {
	r.t.Helper()
	result, err := r.GC(r.ctx, o)
	must(r.t, err)
	return result
}

func TestHistoryRestoresEveryPointUntilGC(t *testing.T) {
	r := newRig(t)
	first := r.storeAll("f", 2, 100*kib)
	firstPoint, between := Point{Commit: r.sync().Commit}, Point{Time: time.Now()}
	second := r.storeAll("f", 1, 100*kib)
	secondPoint := Point{Commit: r.sync().Commit}
	r.remove("f0")
	r.remove("f1")
	r.sync()

	r.gc(GCOptions{Keep: time.Hour})
	for _, home := range []*rig{r, r.follower()} {
		home.verifyAt(firstPoint, first)
		home.verifyAt(between, first)
		home.verifyAt(secondPoint, second)
		if now, then := home.names(Point{}), home.names(secondPoint); len(now) != 0 || len(then) != 2 {
			t.Errorf("the archive lists %v now and %v before", now, then)
		}
	}

	// The period begins after the first point, which is how things stood then.
	r.gc(GCOptions{Keep: time.Since(between.Time)})
	r.verifyAt(firstPoint, first)

	past, err := r.treeAt(r.ctx, firstPoint)
	must(t, err)
	r.gc(GCOptions{})
	_, err = past.Resolve("f0")
	wantError(t, err, local.ErrExpired)

	if _, err := r.follower().treeAt(r.ctx, secondPoint); err == nil {
		t.Error("an expired point opens")
	}
	atMost(t, "what is left", r.storedBytes(), 1, 32*kib)
}

func TestGCRepacksMostlyDeadSegments(t *testing.T) {
	r := newRig(t)
	want := r.storeAll("f", 20, 100*kib)
	for i := 3; i < 20; i++ {
		r.remove("f" + strconv.Itoa(i))
		delete(want, "f"+strconv.Itoa(i))
	}
	r.sync()
	before := r.allObjects("")

	planned := r.gc(GCOptions{DryRun: true})
	if !slices.Equal(before, r.allObjects("")) || planned.RepackedSegments != 1 {
		t.Fatalf("a dry run planned %+v, or changed the servers", planned)
	}
	r.collector.MaxMarks = 1
	if done := r.gc(GCOptions{}); done != planned {
		t.Errorf("did %+v after planning %+v", done, planned)
	}

	atMost(t, "what is left", r.storedBytes(), 3, 300*kib)
	r.healthy()
	r.follower().verify(want)
	if again := r.gc(GCOptions{}); again.DeadSegments+again.RepackedSegments+again.Leftovers != 0 {
		t.Errorf("a second gc did %+v", again)
	}
}

func TestGCRemovesLeftoversAndNothingForeign(t *testing.T) {
	r := newRig(t)
	want := r.storeAll("f", 1, kib)

	crashed, err := r.remote.Cluster.Upload(r.ctx, segment.NewID(), r.params(), r.random(kib))
	must(t, err)
	temporary := filepath.Join(r.urls[0], crashed.ShardName(0)+".1234.tmp")
	foreign := []string{filepath.Join(r.urls[0], "notes.tmp"), filepath.Join(r.urls[0], segment.Dir, "readme.txt")}
	for _, path := range append(foreign, temporary) {
		must(t, os.WriteFile(path, nil, 0o600))
	}

	r.gc(GCOptions{Keep: time.Hour})
	if shards := r.allObjects(segment.Dir); len(shards) != 4+1 || !home.Present(foreign[0]) || !home.Present(foreign[1]) {
		t.Errorf("left %v", shards)
	}
	r.follower().verify(want)
}

func TestGCDeletesNothingAfterAnIncompleteScan(t *testing.T) {
	for name, fault := range map[string]faults.Hook{
		"down":          faults.Fail(faults.ErrInjected),
		"listing fails": faults.Only(faults.List, "", faults.Fail(faults.ErrInjected)),
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.storeAll("f", 1, kib)
			r.remove("f0")
			r.sync()
			before := r.allObjects("")

			r.faults[3].Before(fault)
			if _, err := r.GC(r.ctx, GCOptions{}); err == nil || !slices.Equal(before, r.allObjects("")) {
				t.Errorf("gc changed the servers, and said %v", err)
			}
		})
	}
}

func TestGCSparesABlobThatComesBackToLife(t *testing.T) {
	r := newRig(t)
	data := r.storeAll("f", 1, 300*kib)["f0"]
	r.remove("f0")
	r.sync()

	// The first listing comes after the snapshot has shown the blob dead.
	var once sync.Once
	r.faults[0].Before(faults.Only(faults.List, "", func(context.Context, faults.Op, string) (err error) {
		once.Do(func() { err = r.tryWrite("again", data) })
		return err
	}))

	r.gc(GCOptions{})
	r.sync()
	r.follower().verify(files{"again": data})
}

func TestGCKeepsAFileThatIsOpenButDeleted(t *testing.T) {
	r := newRig(t)
	data := r.storeAll("f", 1, 300*kib)["f0"]
	r.reopen()

	file, err := r.openFile(r.tree, "f0")
	must(t, err)
	r.remove("f0")
	r.gc(GCOptions{})

	got := make([]byte, len(data))
	_, err = file.ReadAt(r.ctx, got, 0)
	if must(t, errors.Join(err, file.Close(r.ctx))); !slices.Equal(got, data) {
		t.Error("wrong bytes")
	}
	if result := r.gc(GCOptions{}); result.DeadSegments != 1 {
		t.Errorf("after the close gc did %+v", result)
	}
}

func TestGCWhileFilesAreWritten(t *testing.T) {
	r := newSmallRig(t)
	pool := slices.Collect(maps.Values(r.storeAll("f", 6, 40*kib)))
	want := files{}

	done := make(chan error)
	go func() {
		var err error
		for range 6 {
			_, gcErr := r.GC(r.ctx, GCOptions{})
			err = errors.Join(err, gcErr)
		}
		done <- err
	}()

	for i := 0; ; i++ {
		select {
		case err := <-done:
			must(t, err)
			r.sync()
			r.healthy()
			r.follower().verify(want)
			return
		case <-time.After(2 * time.Millisecond):
			name := "f" + strconv.Itoa(i%6)
			want[name] = pool[i/17%len(pool)]
			must(t, r.tryWrite(name, want[name]))
		}
	}
}

func TestGCKeepsOldSegmentsWhileTheNewOnesAreDegraded(t *testing.T) {
	r := newRig(t)
	r.store("dead", 300*kib)
	want := r.storeAll("f", 1, 10*kib)
	r.remove("dead")
	r.sync()
	old := r.objects(4, segment.Dir)[0]

	r.faults[3].Before(faults.Only(faults.Put, segment.Dir, faults.Fail(faults.ErrInjected)))
	if _, err := r.GC(r.ctx, GCOptions{}); !errors.Is(err, ErrDegraded) || !home.Present(old) {
		t.Errorf("gc said %v, or deleted the old shard", err)
	}

	r.bringBack()
	r.gc(GCOptions{})
	r.wipe(1, 2)
	r.follower().verify(want)
}

// spoilingDisk alters the blobs that are written while it is armed.
type spoilingDisk struct {
	volume.Directory
	armed *atomic.Bool
}

type spoilingFile struct{ volume.File }

func (d spoilingDisk) Open(name string, create bool) (volume.File, error) {
	file, err := d.Directory.Open(name, create)
	if err == nil && d.armed.Load() && filepath.Ext(name) == ".segment" {
		file = spoilingFile{file}
	}
	return file, err
}

func (f spoilingFile) WriteAt(data []byte, offset int64) (int, error) {
	data = slices.Clone(data)
	flipMiddle(data)
	return f.File.WriteAt(data, offset)
}

// aboutToSpoilAMove leaves a blob for gc to move, through a disk that spoils it.
func aboutToSpoilAMove(t *testing.T) (*rig, spoilingDisk, files) {
	r := newRig(t)
	disk := spoilingDisk{volume.Directory(r.home.Spool()), new(atomic.Bool)}
	r.hooks.Disk = disk
	r.reopen()

	r.store("dead", 300*kib)
	want := r.storeAll("f", 1, 10*kib)
	r.remove("dead")
	r.sync()

	disk.armed.Store(true)
	return r, disk, want
}

func TestGCKeepsABlobWhoseMoveTheLocalDiskSpoilt(t *testing.T) {
	r, disk, want := aboutToSpoilAMove(t)

	r.gc(GCOptions{})
	r.follower().verify(want)

	disk.armed.Store(false)
	r.gc(GCOptions{})
	r.sync()
	r.follower().verify(want)
}

func TestAnInterruptedGCKeepsABlobWhoseMoveTheLocalDiskSpoilt(t *testing.T) {
	r, disk, want := aboutToSpoilAMove(t)

	for _, store := range r.faults {
		store.Before(faults.Only(faults.Put, segment.Dir, faults.Fail(faults.ErrInjected)))
	}
	if _, err := r.GC(r.ctx, GCOptions{}); err == nil {
		t.Fatal("gc was not interrupted")
	}

	disk.armed.Store(false)
	r.reopen()
	r.gc(GCOptions{})
	r.follower().verify(want)
	r.sync()
	r.healthy()
}
