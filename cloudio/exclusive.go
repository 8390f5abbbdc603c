package cloudio

import (
	"context"
	"errors"
)

// ExclusiveStore is a Store that can keep two writers from taking one name.
type ExclusiveStore interface {
	// PutNew is Put for a name that must be free. It fails with ErrExists if the
	// name has other content, may do so if it has the same, and fails with
	// errors.ErrUnsupported if this server turns out to be unable to tell.
	PutNew(ctx context.Context, name string, data []byte) error
}

// PutNew stores an object under a free name. A Store that cannot promise that gets
// a plain Put, so the caller must look before, and read back afterwards.
func PutNew(ctx context.Context, store Store, name string, data []byte) error {
	if exclusive, ok := store.(ExclusiveStore); ok {
		if err := exclusive.PutNew(ctx, name, data); !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
	}

	return store.Put(ctx, name, data)
}

// putter is Store.Put or PutNew, for a wrapper that treats both alike.
type putter func(Store, context.Context, string, []byte) error

func putNew(store Store, ctx context.Context, name string, data []byte) error {
	return PutNew(ctx, store, name, data)
}
