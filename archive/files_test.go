package archive

import (
	"bytes"
	"context"
	"errors"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// A file with more extents than one update may touch.
func (r *rig) fragmented(name string) []byte {
	const extents = 9000
	must(r.t, r.tryWrite(name, nil))

	file, err := r.openFile(r.tree, name)
	must(r.t, err)
	for i := range int64(extents) {
		must(r.t, file.WriteAt(r.ctx, []byte{'x'}, 2*i+1))
	}
	must(r.t, file.Close(r.ctx))
	return bytes.Repeat([]byte{0, 'x'}, extents)
}

func TestVeryFragmentedFiles(t *testing.T) {
	r := newRig(t)
	want := files{"kept": r.fragmented("kept"), "overwritten": r.fragmented("overwritten"), "cut": r.fragmented("cut")}
	r.fragmented("removed")

	copy(want["overwritten"][5:], r.random(17000))
	must(t, r.tryWriteAt("overwritten", want["overwritten"][5:][:17000], 5))

	cut, err := r.tree.Resolve("cut")
	_, shrinkErr := r.tree.SetAttrs(r.ctx, cut.Number, tree.Attrs{Size: new(int64(10))})
	cut, growErr := r.tree.SetAttrs(r.ctx, cut.Number, tree.Attrs{Size: new(int64(18000))})
	if must(t, errors.Join(err, shrinkErr, growErr)); cut.Stored != 5 {
		t.Errorf("%d bytes are stored of the file that was cut", cut.Stored)
	}
	clear(want["cut"][10:])

	r.remove("removed")
	r.verify(want)
	r.gc(GCOptions{})
	r.follower().verify(want)
}

func TestADeletedFileThatWasOpenIsRemovedAtTheNextStart(t *testing.T) {
	r := newRig(t)
	r.storeAll("f", 1, 100*kib)
	_, err := r.openFile(r.tree, "f0")
	must(t, err)
	r.remove("f0")

	r.reopen()
	if result := r.gc(GCOptions{}); result.DeadSegments != 1 {
		t.Errorf("gc did %+v", result)
	}
}

func TestABacklogOfMetadataCommits(t *testing.T) {
	const count = 150 // with their attributes, more than the spool keeps in memory
	r := newRig(t)
	r.takeDown(1, 2)
	value, want := r.random(tree.MaxXattrValue-100), files{}

	for i := range count {
		name := strconv.Itoa(i)
		want[name] = r.store(name, 100)
		n, err := r.tree.Resolve(name)
		for _, attribute := range []string{"user.a", "user.b", "user.c", "user.d"} {
			err = errors.Join(err, r.tree.SetXattr(n.Number, attribute, value, tree.XattrAny))
		}
		must(t, err)
	}

	r.reopen()
	r.sync()
	r.follower().verify(want)
}

func TestTheLimitOfLinks(t *testing.T) {
	r := newRig(t)
	n, err := r.tree.Create(tree.Root, "0", tree.Spec{Mode: syscall.S_IFIFO})

	for err == nil {
		n, err = r.tree.Link(n.Number, tree.Root, strconv.Itoa(int(n.Links)))
	}
	if root, _ := r.tree.Stat(tree.Root); !errors.Is(err, syscall.EMLINK) || root.Size != tree.MaxLinks {
		t.Errorf("got %v after %d links", err, root.Size)
	}
}

func TestRestoreMovesOnlyMetadata(t *testing.T) {
	r := newRig(t)
	want := r.storeAll("f", 2, mib)
	before := Point{Commit: r.sync().Commit}
	r.remove("f0")
	r.store("f1", kib)
	r.sync()
	r.reopen()

	result, err := r.Restore(r.ctx, "/", "/", RestoreOptions{At: before})
	must(t, err)
	atMost(t, "restoring", result.BytesRead+result.BytesWritten, 1, 32*kib)

	_, err = r.Restore(r.ctx, "/", "inside/itself", RestoreOptions{})
	must(t, err)
	r.gc(GCOptions{})
	r.follower().verify(files{"f0": want["f0"], "f1": want["f1"], "inside/itself/f0": want["f0"]})
}

func TestRestoreKeepsAFileWhosePastIsLost(t *testing.T) {
	r := newRig(t)
	r.storeAll("f", 1, 100*kib)
	lost := r.allObjects(segment.Dir)
	other := r.storeAll("other", 1, kib)
	before := Point{Commit: r.sync().Commit}

	want := r.storeAll("f", 1, 100*kib)
	r.remove("other0")
	r.alter(lost, invert)
	_, err := r.Check(r.ctx, CheckOptions{Full: true, Repair: true})
	must(t, err)

	result, err := r.Restore(r.ctx, "/", "/", RestoreOptions{At: before})
	if !errors.Is(err, ErrLost) || len(result.Failed) != 1 {
		t.Errorf("restoring failed on %v, with error %v", result.Failed, err)
	}
	r.verify(want)
	r.verify(other)
}

func TestSyncWaitsForAFileThatIsBeingClosed(t *testing.T) {
	r := newRigOn(t, InitOptions{URLs: directories(t, 4)}, Options{SpoolSize: mib})
	r.storeAll("f", 1, 0)
	release := make(chan struct{})
	for _, server := range r.faults {
		server.Before(faults.Only(faults.Put, segment.Dir, faults.HangUntil(release)))
	}

	// This close waits for room. After munmap, no program waits for it in turn.
	want := files{"f0": r.random(5 * mib)}
	file, err := r.openFile(r.tree, "f0")
	must(t, err)
	must(t, file.WriteAt(r.ctx, want["f0"], 0))

	closed := make(chan error)
	go func() { closed <- file.Close(r.ctx) }()
	testenv.Eventually(t, "the close has begun", func() bool { return r.state.Spool.Pending() > 0 })

	ended, cancel := context.WithCancel(r.ctx)
	cancel()
	if err := r.tree.FlushIdle(ended, time.Now()); !errors.Is(err, context.Canceled) {
		t.Errorf("the flush did not wait: %v", err)
	}

	close(release)
	r.sync()
	r.follower().verify(want)
	must(t, <-closed)
}

// The kernel appends at the size that it last heard.
func TestLookupNeverShowsAnOlderSize(t *testing.T) {
	r := newRig(t)
	r.store("f", 0)

	var (
		size    atomic.Int64
		readers sync.WaitGroup
	)
	defer readers.Wait()

	ctx, stop := context.WithTimeout(r.ctx, 2*time.Second)
	defer stop()

	for range 8 {
		readers.Go(func() {
			for ctx.Err() == nil {
				written := size.Load()
				if n, err := r.tree.Lookup(tree.Root, "f"); err != nil || n.Size < written {
					t.Errorf("got size %d and error %v after %d bytes", n.Size, err, written)
					stop()
				}
			}
		})
	}

	for ctx.Err() == nil {
		file, err := r.openFile(r.tree, "f")
		must(t, err)
		must(t, file.WriteAt(r.ctx, []byte{'x'}, size.Load()))
		size.Add(1)
		must(t, file.Close(r.ctx))
	}
}
