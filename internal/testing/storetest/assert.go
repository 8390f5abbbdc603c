package storetest

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"testing"

	"github.com/fmsrfs/fmsrfs/cloudio"
)

// Sizes is a listing: objects' sizes by name.
type Sizes map[string]int64

// Open calls a backend's constructor, and closes the store when the test ends.
func Open[Config any](t testing.TB, open func(Config) (cloudio.Store, error), config Config) cloudio.Store {
	t.Helper()

	store, err := open(config)
	Must(t, err)
	t.Cleanup(func() { store.Close() })

	return store
}

// Created makes the store's place, and closes the store when the test ends.
func Created(t testing.TB, store cloudio.Store) cloudio.Store {
	t.Helper()
	t.Cleanup(func() { store.Close() })
	Must(t, store.Create(t.Context()))

	return store
}

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()

	if err != nil {
		t.Fatal(err)
	}
}

// WantKind checks that err is of that kind and no other. ErrUnreachable here
// means one that is worth another try, and so not ErrDenied.
func WantKind(t testing.TB, err, kind error) {
	t.Helper()

	for _, other := range []error{
		cloudio.ErrMissing, cloudio.ErrCorrupt, cloudio.ErrUnreachable, cloudio.ErrDenied, cloudio.ErrFull,
		context.Canceled, context.DeadlineExceeded,
	} {
		if errors.Is(err, other) != errors.Is(kind, other) {
			t.Errorf("got error %v, want exactly: %v", err, kind)

			return
		}
	}
}

// WantObject checks an object's whole content.
func WantObject(t testing.TB, store cloudio.Store, name string, want []byte) {
	t.Helper()
	WantRange(t, store, name, want, 0, len(want)+1)
}

// WantRange checks one Get against the object's content.
func WantRange(t testing.TB, store cloudio.Store, name string, content []byte, offset, length int) {
	t.Helper()

	want := content[min(offset, len(content)):min(offset+length, len(content))]
	buf := make([]byte, length)

	n, err := store.Get(t.Context(), name, int64(offset), buf)
	if err != nil || !bytes.Equal(buf[:n], want) {
		t.Errorf("%s, %d bytes from %d: got %d bytes and error %v, want the right %d", name, length, offset, n, err, len(want))
	}
}

// WantListing checks that List gives these objects, once each.
func WantListing(t testing.TB, store cloudio.Store, dir string, want Sizes) {
	t.Helper()

	got := Sizes{}
	Must(t, store.List(t.Context(), dir, func(object cloudio.Object) error {
		if _, ok := got[object.Name]; ok {
			t.Errorf("%s was listed twice", object.Name)
		}
		got[object.Name] = object.Size

		return nil
	}))

	if !maps.Equal(got, want) {
		t.Errorf("listing of %q: got %v, want %v", dir, got, want)
	}
}

// GetError returns the error of reading an object's beginning.
func GetError(ctx context.Context, store cloudio.Store, name string) error {
	_, err := store.Get(ctx, name, 0, make([]byte, 64<<10))

	return err
}

// ListError returns the error of listing everything.
func ListError(ctx context.Context, store cloudio.Store) error {
	return store.List(ctx, "", func(cloudio.Object) error { return nil })
}

// WantAllFail checks that every operation fails with that kind of error.
func WantAllFail(t testing.TB, ctx context.Context, store cloudio.Store, kind error) {
	t.Helper()

	WantKind(t, store.Create(ctx), kind)
	WantKind(t, store.Put(ctx, "never", []byte("stored")), kind)
	WantKind(t, GetError(ctx, store, object), kind)
	WantKind(t, ListError(ctx, store), kind)
	WantKind(t, store.Delete(ctx, object), kind)
}
