// Package retention is how an archive uses a bucket that keeps versions: it locks what it
// stores, and deletes for good what it can. It does not know which objects are in use.
package retention

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/versioned"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// Held is the outcome of a Delete after which the name is gone, but the server keeps the content.
// It is a kind of cloudio.ErrDenied, so that nobody tries again.
type Held struct {
	// Bytes is 0 if the server does not say.
	Bytes int64
	Cause error
}

func (h *Held) Error() string { return "the bucket keeps it as an old version: " + h.Cause.Error() }
func (h *Held) Unwrap() error { return cloudio.ErrDenied }

// Locked reports whether an object of that name gets a lock. The others are of no use to a
// reader, and must be able to go at any time.
func Locked(name string) bool {
	return name == catalog.DescriptorName || (!strings.HasSuffix(name, ".tmp") &&
		slices.ContainsFunc(append(CatalogDirs, segment.Dir), func(dir string) bool { return strings.HasPrefix(name, dir) }))
}

// CatalogDirs hold all that is locked, beside the descriptor and the shards.
var CatalogDirs = []string{catalog.KeyDir, catalog.ClaimDir, catalog.LogDir, catalog.CheckpointDir}

type store struct {
	cloudio.Store
	bucket versioned.Bucket
	lock   time.Duration
}

// Wrap returns a backend that is no versioned.Bucket as it is. A lock of 0 is none.
func Wrap(backend cloudio.Store, lock time.Duration) cloudio.Store {
	if bucket, ok := backend.(versioned.Bucket); ok {
		return store{backend, bucket, lock}
	}
	return backend
}

func (s store) Create(ctx context.Context) error {
	if s.lock > 0 {
		return s.bucket.CreateLockable(ctx)
	}
	return s.Store.Create(ctx)
}

func (s store) Put(ctx context.Context, name string, data []byte) error {
	if s.lock > 0 && Locked(name) {
		return s.bucket.PutLocked(ctx, name, data, false, time.Now().Add(s.lock))
	}

	err := s.Store.Put(ctx, name, data)
	if err == nil && name == catalog.SignpostName && s.bucket.KeepsVersions() {
		s.deleteReplaced(ctx, name)
	}
	return err
}

// PutNew implements cloudio.ExclusiveStore.
func (s store) PutNew(ctx context.Context, name string, data []byte) error {
	if s.lock == 0 || !Locked(name) {
		return cloudio.PutNew(ctx, s.Store, name, data)
	}
	return s.bucket.PutLocked(ctx, name, data, true, time.Now().Add(s.lock))
}

// deleteReplaced does what it can, since those versions are tiny.
func (s store) deleteReplaced(ctx context.Context, name string) {
	all, _ := versioned.Of(ctx, s.bucket, name)
	for _, v := range all {
		if !v.Latest && s.bucket.DeleteVersion(ctx, v) != nil {
			return
		}
	}
}

// Delete fails with a Held if it could only hide the object.
func (s store) Delete(ctx context.Context, name string) error {
	hidden := false
	if !s.bucket.KeepsVersions() {
		if err := s.Store.Delete(ctx, name); err != nil || !s.bucket.KeepsVersions() {
			return err
		}
		hidden = true
	}

	all, err := versioned.Of(ctx, s.bucket, name)
	if err != nil && !errors.Is(err, cloudio.ErrDenied) && !errors.Is(err, errors.ErrUnsupported) {
		return err
	}

	held := &Held{Cause: err}
	if len(all) > 0 {
		if held, err = s.purge(ctx, all); held == nil {
			return err
		}
		hidden = hidden || slices.ContainsFunc(all, func(v versioned.Version) bool { return v.Marker && v.Latest })
	}

	// Also where the listing shows nothing, since it may lag.
	if !hidden {
		if err := s.Store.Delete(ctx, name); err != nil {
			return err
		}
	}
	if held.Cause != nil {
		return held
	}

	// That has left a marker, even if it hides nothing.
	if all, err = versioned.Of(ctx, s.bucket, name); err == nil && !slices.ContainsFunc(all, func(v versioned.Version) bool { return !v.Marker }) {
		_, _ = s.purge(ctx, all) // the next gc tries again
	}
	return nil
}

// purge removes the markers last, and only if nothing is left for them to hide.
func (s store) purge(ctx context.Context, all []versioned.Version) (held *Held, err error) {
	for _, v := range all {
		if v.Marker {
			continue
		}

		if err := s.bucket.DeleteVersion(ctx, v); errors.Is(err, cloudio.ErrDenied) {
			held = cmp.Or(held, &Held{Cause: err})
			held.Bytes += v.Size
		} else if err != nil {
			return nil, err
		}
	}

	for _, v := range all {
		if v.Marker && held == nil {
			if err := s.bucket.DeleteVersion(ctx, v); err != nil && !errors.Is(err, cloudio.ErrDenied) {
				return nil, err
			}
		}
	}
	return held, nil
}
