// Package storetest holds the tests that every Store passes.
package storetest

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

const (
	object = "some/object"

	parallel = 32

	// More than two of the local S3 server's pages.
	manyObjects = 110
)

// Run checks the contract of cloudio.Store. Each call of open returns a Store on
// a new place, which Run creates and closes. Its listings must not lag.
func Run(t *testing.T, open func(t *testing.T) cloudio.Store) {
	t.Run("before Create", func(t *testing.T) { testBeforeCreate(t, open(t)) })

	for _, test := range []struct {
		name string
		run  func(*testing.T, cloudio.Store)
	}{
		{"sizes", testSizes},
		{"ranges", testRanges},
		{"repeated calls", testRepeats},
		{"missing objects", testMissing},
		{"listings", testListings},
		{"visitors", testVisitors},
		{"bad names", testBadNames},
		{"many objects at once", testParallel},
		{"atomic Put", testAtomicPut},
		{"exclusive Put", testPutNew},
		{"cancelled calls", testCancellation},
	} {
		t.Run(test.name, func(t *testing.T) { test.run(t, Created(t, open(t))) })
	}
}

func testBeforeCreate(t *testing.T, store cloudio.Store) {
	defer store.Close()
	ctx := t.Context()

	WantKind(t, store.Put(ctx, "top", []byte("x")), cloudio.ErrMissing)
	WantKind(t, store.Put(ctx, object, []byte("x")), cloudio.ErrMissing)
	WantKind(t, GetError(ctx, store, object), cloudio.ErrMissing)
	Must(t, store.Delete(ctx, object))

	// None of those made the place.
	WantKind(t, ListError(ctx, store), cloudio.ErrMissing)
	WantKind(t, store.List(ctx, "some/", func(cloudio.Object) error { return nil }), cloudio.ErrMissing)
}

func testSizes(t *testing.T, store cloudio.Store) {
	seed := testenv.Seed(t)

	for _, size := range []int{0, 1, 4096, 32<<10 + 1, 5<<20 + 3} {
		name, data := fmt.Sprintf("a/b-c/%d.bin", size), testenv.Bytes(seed, size)

		Must(t, store.Put(t.Context(), name, data))
		WantObject(t, store, name, data)
	}
}

func testRanges(t *testing.T, store cloudio.Store) {
	const size = 100_000

	data := testenv.Bytes(testenv.Seed(t), size)
	Must(t, store.Put(t.Context(), object, data))

	for _, span := range [][2]int{
		{0, 1}, {0, size}, {1, size}, {4096, 70_000}, {size - 1, 1}, {size - 1, 2},
		{size, 1}, {size + 1, 50_000}, {1 << 30, 10}, {0, 0}, {size, 0},
	} {
		WantRange(t, store, object, data, span[0], span[1])
	}
}

// A call whose answer was lost is made again.
func testRepeats(t *testing.T, store cloudio.Store) {
	ctx, data := t.Context(), []byte("content")

	Must(t, store.Put(ctx, object, data))
	Must(t, store.Put(ctx, object, data))
	Must(t, store.Create(ctx))
	WantObject(t, store, object, data)
	WantListing(t, store, "", Sizes{object: int64(len(data))})

	Must(t, store.Delete(ctx, object))
	Must(t, store.Delete(ctx, object))
	WantKind(t, GetError(ctx, store, object), cloudio.ErrMissing)
	WantListing(t, store, "", nil)
}

func testMissing(t *testing.T, store cloudio.Store) {
	Must(t, store.Put(t.Context(), object, []byte("x")))

	for _, name := range []string{"other", "some/other", "no/such/directory", object + "2"} {
		WantKind(t, GetError(t.Context(), store, name), cloudio.ErrMissing)
		Must(t, store.Delete(t.Context(), name))
	}
	WantObject(t, store, object, []byte("x"))
}

func testListings(t *testing.T, store cloudio.Store) {
	WantListing(t, store, "", nil)

	all := Sizes{"top": 1, "a/one": 2, "a/b/two": 3, "a/b/left.tmp": 0, "ab/three": 4, "a.x": 5, ".hidden": 6}
	for name, size := range all {
		Must(t, store.Put(t.Context(), name, make([]byte, size)))
	}

	WantListing(t, store, "", all)
	WantListing(t, store, "a/", Sizes{"a/one": 2, "a/b/two": 3, "a/b/left.tmp": 0})
	WantListing(t, store, "ab/", Sizes{"ab/three": 4})
	WantListing(t, store, "none/", nil)
}

func testVisitors(t *testing.T, store cloudio.Store) {
	ctx := t.Context()
	Must(t, store.Put(ctx, "a/1", nil))
	Must(t, store.Put(ctx, "b/2", nil))

	// Even an error that looks like the store's own ends the listing.
	for _, kind := range []error{cloudio.ErrUnreachable, cloudio.ErrMissing} {
		visits, stop := 0, fmt.Errorf("elsewhere: %w", kind)

		err := store.List(ctx, "", func(cloudio.Object) error {
			visits++

			return stop
		})
		if err != stop || visits != 1 { //nolint:errorlint // it must come back as it is
			t.Errorf("got %v after %d visits, want the visitor's error after one", err, visits)
		}
	}

	Must(t, store.List(ctx, "", func(found cloudio.Object) error { return store.Delete(ctx, found.Name) }))
	WantListing(t, store, "", nil)
}

func testBadNames(t *testing.T, store cloudio.Store) {
	ctx := t.Context()

	for _, name := range []string{"", "..", "../out", "a/../../out", "/a", "a/", "a//b", "Upper", "a?b", "a\x00"} {
		WantKind(t, store.Put(ctx, name, []byte("x")), cloudio.ErrDenied)
		WantKind(t, GetError(ctx, store, name), cloudio.ErrDenied)
		WantKind(t, store.Delete(ctx, name), cloudio.ErrDenied)
	}

	for _, dir := range []string{"a", "../", "/"} {
		WantKind(t, store.List(ctx, dir, func(cloudio.Object) error { return nil }), cloudio.ErrDenied)
	}

	_, err := store.Get(ctx, object, -1, make([]byte, 1))
	WantKind(t, err, cloudio.ErrDenied)
	WantListing(t, store, "", nil)
}

func testParallel(t *testing.T, store cloudio.Store) {
	seed, want := testenv.Seed(t), Sizes{}

	var group errgroup.Group
	group.SetLimit(parallel)

	for i := range manyObjects {
		name, data := fmt.Sprintf("new/%d/%d", i%3, i), testenv.Bytes(seed+uint64(i), 100+i)
		want[name] = int64(len(data))

		group.Go(func() error {
			err := store.Put(t.Context(), name, data)
			WantObject(t, store, name, data)

			return err
		})
	}

	Must(t, group.Wait())
	WantListing(t, store, "new/", want)
}

func testAtomicPut(t *testing.T, store cloudio.Store) {
	data := testenv.Bytes(testenv.Seed(t), 4<<20)

	done := make(chan error, 1)
	go func() { done <- store.Put(t.Context(), object, data) }()

	// As soon as the object exists, its last byte does.
	last := make([]byte, 1)
	for len(done) == 0 {
		n, err := store.Get(t.Context(), object, int64(len(data)-1), last)
		if !errors.Is(err, cloudio.ErrMissing) && n != 1 {
			t.Errorf("during the Put: got %d bytes and error %v, want all or nothing", n, err)

			break
		}
	}

	Must(t, <-done)
}

func testPutNew(t *testing.T, store cloudio.Store) {
	ctx, first := t.Context(), []byte("first")
	Must(t, cloudio.PutNew(ctx, store, object, first))

	if exclusive, ok := store.(cloudio.ExclusiveStore); ok {
		err := exclusive.PutNew(ctx, object, []byte("other"))
		if !errors.Is(err, cloudio.ErrExists) && !errors.Is(err, errors.ErrUnsupported) {
			t.Errorf("a second PutNew gave %v", err)
		}
	}

	WantObject(t, store, object, first)
	WantListing(t, store, "", Sizes{object: int64(len(first))})
}

// The race detector judges whether the buffers were left alone.
func testCancellation(t *testing.T, store cloudio.Store) {
	data := testenv.Bytes(testenv.Seed(t), 2<<20)
	Must(t, store.Put(t.Context(), object, data))

	ended, cancel := context.WithCancel(t.Context())
	cancel()
	WantAllFail(t, ended, store, context.Canceled)

	for wait := 100 * time.Microsecond; wait < 100*time.Millisecond; wait *= 3 {
		name, buf := fmt.Sprintf("cut/%d", wait), append([]byte(nil), data...)

		cutShort(t, wait, func(ctx context.Context) error { return store.Put(ctx, name, buf) })
		clear(buf)

		cutShort(t, wait, func(ctx context.Context) error {
			_, err := store.Get(ctx, object, 0, buf)

			return err
		})
		clear(buf)

		if !errors.Is(GetError(t.Context(), store, name), cloudio.ErrMissing) {
			WantObject(t, store, name, data)
		}
	}

	WantObject(t, store, object, data)
}

func cutShort(t *testing.T, wait time.Duration, call func(context.Context) error) {
	t.Helper()

	ctx, cancel := context.WithTimeout(t.Context(), wait)
	defer cancel()

	if err := call(ctx); err != nil {
		WantKind(t, err, context.DeadlineExceeded)
	}
}
