package archive

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

// crashes copies the home and the servers just before each operation that changes
// either. Each copy is what a kill at that moment would have left.
type crashes struct {
	r    *rig
	root string // holds the home and the servers

	mu     sync.Mutex // makes operations take turns, so that each copy is of one moment
	armed  bool
	copies []string
}

func (c *crashes) before(operation func() error) error {
	c.mu.Lock()
	defer c.mu.Unlock()

	if c.armed {
		c.copies = append(c.copies, filepath.Join(c.r.t.TempDir(), "copy"))

		// Badger's own goroutines may remove a file in the middle of a copy.
		for range 3 {
			copied := c.copies[len(c.copies)-1]
			if os.RemoveAll(copied) == nil && exec.Command("cp", "-a", "--sparse=always", c.root, copied).Run() == nil {
				break
			}
		}
	}
	return operation()
}

type crashingStore struct {
	cloudio.Store
	*crashes
}

func (s crashingStore) Put(ctx context.Context, name string, data []byte) error {
	return s.before(func() error { return s.Store.Put(ctx, name, data) })
}

func (s crashingStore) PutNew(ctx context.Context, name string, data []byte) error {
	return s.before(func() error { return cloudio.PutNew(ctx, s.Store, name, data) })
}

func (s crashingStore) Delete(ctx context.Context, name string) error {
	return s.before(func() error { return s.Store.Delete(ctx, name) })
}

type crashingDisk struct {
	volume.Directory
	*crashes
}

func (d crashingDisk) Open(name string, create bool) (file volume.File, err error) {
	if !create {
		return d.Directory.Open(name, create)
	}

	err = d.before(func() error {
		file, err = d.Directory.Open(name, create)
		return err
	})
	return file, err
}

func (d crashingDisk) Rename(from, to string) error {
	return d.before(func() error { return d.Directory.Rename(from, to) })
}

func (d crashingDisk) Remove(name string) error {
	return d.before(func() error { return d.Directory.Remove(name) })
}

func (d crashingDisk) Sync() error { return d.before(d.Directory.Sync) }

// newCrashes has three servers, which keeps the number of moments down.
func newCrashes(t *testing.T) *crashes {
	c := &crashes{root: filepath.Join(t.TempDir(), "root")}
	r := &rig{t: t, ctx: t.Context(), dir: filepath.Join(c.root, "home"), seed: testenv.Seed(t)}
	for _, name := range []string{"1", "2", "3"} {
		r.urls = append(r.urls, filepath.Join(c.root, name))
	}

	_, err := Init(r.ctx, r.dir, InitOptions{URLs: r.urls})
	must(t, err)

	c.r = r
	r.wrap, r.hooks.Disk = c.wrap, crashingDisk{volume.Directory(filepath.Join(r.dir, "spool")), c}
	r.open()
	return c
}

func (c *crashes) wrap(_ int, store cloudio.Store) cloudio.Store { return crashingStore{store, c} }

func (c *crashes) arm(armed bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.armed = armed
}

// during runs work, and then restart on each state that a kill could have left.
func (c *crashes) during(work, restart func()) {
	t := c.r.t

	c.arm(true)
	work()
	c.arm(false)
	must(t, c.r.Close())

	if len(c.copies) < 3 {
		t.Fatalf("only %d moments to crash at", len(c.copies))
	}
	t.Logf("%d moments to crash at", len(c.copies))

	for _, copied := range c.copies {
		must(t, errors.Join(os.RemoveAll(c.root), os.Rename(copied, c.root)))
		restart()
		must(t, c.r.Close())
	}
}

// whole confirms that the home has the files, and that two servers alone have too.
func (r *rig) whole(want files) {
	r.t.Helper()
	r.verify(want)
	r.sync()
	r.healthy()

	r.wipe(1)
	follower := r.follower()
	follower.verify(want)
	must(r.t, errors.Join(follower.Close(), os.RemoveAll(follower.dir)))
}

func TestAKillAtEachStepOfAWrite(t *testing.T) {
	c := newCrashes(t)
	r := c.r
	want := r.storeAll("old", 1, kib)
	want["closed"] = r.store("closed", 100*kib)
	later := r.random(100 * kib)

	c.during(func() {
		r.sync()
		must(t, r.tryWrite("later", later))
	}, func() {
		r.open()
		if got, err := r.read("later"); !errors.Is(err, fs.ErrNotExist) && (err != nil || !bytes.HasPrefix(later, got)) {
			t.Fatalf("an unfinished file reads wrong, with error %v", err)
		}
		r.whole(want)
	})
}

func TestAKillAtEachStepOfARepair(t *testing.T) {
	c := newCrashes(t)
	r := c.r
	want := r.storeAll("f", 1, 100*kib)
	r.wipe(2)

	c.during(func() { r.repair(2) }, func() {
		r.open()

		// Once the server has its descriptor, the checker goes on by itself.
		if r.status().Servers[1].State == "blank" {
			r.repair(2)
		} else {
			must(t, r.scrubber.Step(r.ctx, time.Hour))
		}
		r.whole(want)
	})
}

func TestAKillAtEachStepOfGCAndItsCheckpoint(t *testing.T) {
	c := newCrashes(t)
	r := c.r
	r.store("dead", 300*kib)
	want := r.storeAll("f", 1, 10*kib)
	r.remove("dead")
	r.sync()

	c.during(func() { r.gc(GCOptions{}) }, func() {
		r.open()
		r.gc(GCOptions{})
		atMost(t, "what is left", r.storedBytes(), 1, 150*kib)
		r.whole(want)
	})
}

func TestAKillAtEachStepOfRecover(t *testing.T) {
	c := newCrashes(t)
	r := c.r
	want := r.storeAll("f", 1, 10*kib)
	r.takeDown(1)
	want["unsent"] = r.store("unsent", 10*kib)
	must(t, errors.Join(r.Close(), os.RemoveAll(r.home.Index())))

	c.during(func() {
		_, err := Recover(dialing(r.ctx, r.hooks, r.wrap), r.dir, RecoverOptions{})
		must(t, err)
	}, func() {
		// The index opens only once it is whole.
		if err := r.tryOpen(); err != nil {
			wantError(t, err, ErrIndexDamaged)
			_, err = Recover(r.ctx, r.dir, RecoverOptions{})
			must(t, err)
			r.open()
		}
		r.whole(want)
	})
}

func TestEachRequestOfASyncCanFailOrLoseItsAnswer(t *testing.T) {
	for name, inject := range map[string]func(*faults.Store, faults.Hook){"fails": (*faults.Store).Before, "is unanswered": (*faults.Store).After} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			want := files{}

			for nth, failed := 1, true; failed; nth++ {
				hook := faults.From(nth, faults.Fail(faults.ErrInjected))
				for _, store := range r.faults {
					inject(store, hook)
				}

				name := strconv.Itoa(nth)
				want[name] = r.store(name, kib)
				_, err := r.Sync(r.ctx)
				failed = err != nil

				r.bringBack()
				r.sync()
			}

			r.healthy()
			r.wipe(1, 2)
			r.follower().verify(want)
		})
	}
}
