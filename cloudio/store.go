// Package cloudio defines the Store, the little that fmsrfs asks of a server,
// and the wrappers that add retries, limits and metering to any Store. Each
// backend is a subpackage. Nothing here knows what the objects mean.
package cloudio

import (
	"context"
	"errors"
)

// Every error of a Store matches exactly one of these, unless its context ended.
var (
	// ErrMissing means that the server answered, and has no such object.
	ErrMissing = errors.New("missing")
	// ErrCorrupt means that the object exists, but its content is wrong or unreadable.
	ErrCorrupt = errors.New("corrupt")
	// ErrUnreachable means that the server gave no usable answer, so nothing is
	// known about the object.
	ErrUnreachable = errors.New("unreachable")
)

// Object is one entry of a listing.
type Object struct {
	Name string
	Size int64
	// Cold means that the server has put it in a class that may not be readable at once.
	Cold bool
}

// Store is a flat set of immutable objects. Names are slash-separated parts of
// lower-case letters, digits, dots and dashes. A Store is safe for concurrent
// use, and touches no caller's buffer after a method has returned.
//
// Other programs may implement it, so it will never gain a method. A new ability
// gets an interface of its own.
type Store interface {
	// Create makes the directory, container or bucket unless it exists. No other
	// method makes it: a place that has vanished must not come back empty.
	Create(ctx context.Context) error

	// Put stores an object durably and atomically.
	Put(ctx context.Context, name string, data []byte) error

	// Get fills buf from offset on. The count is less than len(buf) only where
	// the object ends, which is no error; a broken transfer is ErrUnreachable.
	Get(ctx context.Context, name string, offset int64, buf []byte) (int, error)

	// List visits the objects under dir, which is empty or ends in a slash, in no
	// promised order. It may lag behind Put and Delete. An error from visit ends
	// the listing and is returned as it is.
	List(ctx context.Context, dir string, visit func(Object) error) error

	// Delete removes an object. Removing a missing one is no error.
	Delete(ctx context.Context, name string) error

	// Close releases connections and child processes.
	Close() error
}
