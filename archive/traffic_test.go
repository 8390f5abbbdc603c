package archive

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

func TestStorageReadCheckAndRepairStayWithinTheirBounds(t *testing.T) {
	const size = 40 * mib
	r := newRig(t)
	want := r.storeAll("big", 1, size)
	stored := r.storedBytes()
	atMost(t, "stored", stored, 2.25, size)

	r.reopen()
	atMost(t, "a read", r.traffic(func() { r.verify(want) }).BytesRead, 1.02, size)

	r.reopen()
	got, err := r.Get(r.ctx, "big0", filepath.Join(t.TempDir(), "out"), GetOptions{})
	must(t, err)
	atMost(t, "a get", got.BytesRead, 1.02, size)

	check, err := r.Check(r.ctx, CheckOptions{})
	must(t, err)
	atMost(t, "the default check", check.BytesRead, 0.02, int(stored))

	r.wipe(2)
	atMost(t, "a repair", r.traffic(func() { r.repair(2) }).BytesRead, 0.77, size)

	r.wipe(1, 4)
	r.reopen()
	r.verify(want)
}

func TestWideRepairReadsLittleMoreThanHalf(t *testing.T) {
	const size = 24 * mib
	r := newRigOn(t, InitOptions{URLs: directories(t, 12)}, Options{})
	want := r.storeAll("big", 1, size)

	r.wipe(7)
	atMost(t, "a repair", r.traffic(func() { r.repair(7) }).BytesRead, 0.57, size)

	r.wipe(1, 12)
	r.reopen()
	r.verify(want)
}

func TestSmallFilesArePackedAndReadOnce(t *testing.T) {
	const count, size = 1500, 3000
	r := newRig(t)
	want := r.storeAll("f", count, size)

	if objects := len(r.objects(1, "")); objects > 12 {
		t.Errorf("%d files took %d objects", count, objects)
	}
	r.reopen()
	atMost(t, "reading them", r.traffic(func() { r.verify(want) }).BytesRead, 1.02, count*(size+blob.Overhead))
}

func TestChangesCostWhatTheyTouch(t *testing.T) {
	const size = 32 * mib
	r := newRig(t)
	data := r.storeAll("f", 1, size)["f0"]
	r.reopen()

	cost := func(what string, limit int, change func()) {
		t.Helper()
		usage := r.traffic(func() { change(); r.sync() })
		atMost(t, what, usage.BytesRead+usage.BytesWritten, 1, limit)
	}

	cost("an overwrite", 256*kib, func() {
		copy(data[size/2:], r.random(4*kib))
		must(t, r.tryWriteAt("f0", data[size/2:][:4*kib], size/2))
	})
	cost("an append", 256*kib, func() {
		data = append(data, r.random(4*kib)...)
		must(t, r.tryWriteAt("f0", data[size:], size))
	})
	cost("a rename", 16*kib, func() {
		must(t, r.tree.Rename(tree.Name{Dir: tree.Root, Name: "f0"}, tree.Name{Dir: tree.Root, Name: "f"}, tree.RenameReplace))
	})

	inserted := slices.Concat(data[:size/4], r.random(1000), data[size/4:])
	cost("a copy with an insertion", 24*mib, func() { must(t, r.tryWrite("inserted", inserted)) })
	cost("a second copy", 32*kib, func() { must(t, r.tryWrite("copy", inserted)) })

	r.reopen()
	atMost(t, "a cold small read", r.traffic(func() {
		_, err := r.readRange("f", Point{}, size/3, 4*kib)
		must(t, err)
	}).BytesRead, 1, 5*mib)
	r.verify(files{"f": data, "inserted": inserted, "copy": inserted})
}

func TestSimultaneousReadsShareAFetch(t *testing.T) {
	const size = 512 * kib
	r := newRig(t)
	r.storeAll("f", 1, size)
	r.reopen()

	usage := r.traffic(func() {
		var readers sync.WaitGroup
		for range 16 {
			readers.Go(func() {
				if _, err := r.readRange("f0", Point{}, 0, kib); err != nil {
					t.Error(err)
				}
			})
		}
		readers.Wait()
	})
	atMost(t, "16 reads of one blob", usage.BytesRead, 1.1, size)
}

func TestSequentialReadsPrefetch(t *testing.T) {
	r := newRig(t)
	r.storeAll("f", 1, 16*mib)
	r.reopen()

	_, err := r.readRange("f0", Point{}, 0, 2*mib)
	must(t, err)
	testenv.Eventually(t, "more is fetched than was read", func() bool { return r.remote.Pool.Usage().BytesRead > 7*mib })
}

func TestReadCacheServesAgainAndStaysBounded(t *testing.T) {
	r := newRigOn(t, InitOptions{URLs: directories(t, 4)}, Options{CacheSize: 5 * mib})
	small, large := r.storeAll("small", 1, mib), r.storeAll("large", 16, 400*kib)
	r.reopen()
	r.verify(small)

	must(t, r.Close())
	r.open()
	if usage := r.traffic(func() { r.verify(small) }); usage.BytesRead != 0 {
		t.Errorf("a cached file took %d bytes from the servers", usage.BytesRead)
	}

	cached, err := filepath.Glob(filepath.Join(r.dir, "cache", "*"))
	must(t, errors.Join(err, r.Close()))
	r.alter(cached, flipMiddle)
	r.open()
	r.verify(small)

	r.verify(large)
	atMost(t, "the cache", r.status().CacheBytes, 1, 5*mib)
}

func TestSizesAroundEveryBoundary(t *testing.T) {
	const segmentSize = 3 * mib

	for _, code := range []string{"fmsr", "rs"} {
		t.Run(code, func(t *testing.T) {
			r := newRigOn(t, InitOptions{URLs: directories(t, 4), Code: code}, Options{})
			r.hooks.SegmentSize = segmentSize
			r.reopen()

			want := files{"empty": r.store("empty", 0), "one": r.store("one", 1)}

			row := r.params().RowSize()
			for _, edge := range []int{4096, row - blob.Overhead, 256*kib - blob.Overhead, blob.MinSize, blob.MaxSize, segmentSize} {
				for size := edge - 1; size <= edge+1; size++ {
					maps.Copy(want, r.storeAll(fmt.Sprint(size, "-"), 1, size))
				}
			}

			r.wipe(1, 3)
			r.reopen()
			r.verify(want)
		})
	}
}

func TestEveryShapeSurvivesItsLosses(t *testing.T) {
	for _, shape := range [][2]int{{2, 1}, {3, 2}, {5, 1}, {6, 3}, {16, 14}} {
		n, k := shape[0], shape[1]

		t.Run(fmt.Sprint(shape), func(t *testing.T) {
			r := newRigOn(t, InitOptions{URLs: directories(t, n), Need: k}, Options{})
			want := r.storeAll("f", 2, 300*kib)

			var first, last []int
			for i := range n - k {
				first, last = append(first, i+1), append(last, n-i)
			}
			r.wipe(first...)
			r.repair(first...)
			r.healthy()

			r.wipe(last...)
			r.recovered(RecoverOptions{URLs: r.urls[:k]}).verify(want)
		})
	}
}

func TestServersLearnNoNameAndNoContent(t *testing.T) {
	const name, text = "name-of-a-secret", "the content of a secret "
	r := newRigOn(t, InitOptions{URLs: directories(t, 4), Code: "rs"}, Options{})

	must(t, r.tryWrite(name, []byte(text)))
	noise := r.store("noise", mib)
	must(t, r.tree.SetXattr(tree.Root, "user."+name, []byte(text), tree.XattrAny))
	r.sync()
	must(t, r.committer.Checkpoint(r.ctx))

	for _, path := range r.allObjects("") {
		data, err := os.ReadFile(path)
		must(t, err)

		for _, secret := range [][]byte{[]byte(name), []byte(text), noise[:16], noise[mib/2:][:16], r.remote.Keys().Masters()[0][:], []byte(r.urls[0])} {
			if bytes.Contains(append(data, filepath.Base(path)...), secret) {
				t.Errorf("%s shows %q", path, secret)
			}
		}
	}
}
