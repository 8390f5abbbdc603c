package dial

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/flow"
	"github.com/fmsrfs/fmsrfs/internal/base/versioned"
)

const (
	// TrialDir holds the objects of Try. gc removes any that stay.
	TrialDir = "reserve/"

	trialSize   = 8 << 10
	trialOffset = 1000
	trialLength = 3000

	// A listing may lag by this much.
	listingPatience = 15 * time.Second
	// A trial's lock must outlast the difference between two clocks that S3 accepts.
	maxTrialLock = 20 * time.Minute
)

// These are the findings of Try with which an archive works all the same.
var (
	// ErrNoDelete means that no space can ever be reclaimed there.
	ErrNoDelete = errors.New("the server refuses to delete")
	// ErrUnlisted means that a listing did not show the object. That may pass.
	ErrUnlisted = errors.New("the server does not list what it has stored")
)

// TrialName returns a new name for an object that is deleted again at once.
func TrialName() string { return TrialDir + "trial-" + strings.ToLower(rand.Text()) + ".tmp" }

// Try proves with a small object all that recover and gc will ask of a place, which must
// exist, and says which step failed. With patient it gives a listing time to catch up.
func Try(ctx context.Context, store cloudio.Store, patient bool) error {
	name, data := TrialName(), make([]byte, trialSize)
	rand.Read(data)

	if err := store.Put(ctx, name, data); err != nil {
		return fmt.Errorf("the trial write failed: %w", err)
	}

	readErr := tryRange(ctx, store, name, data)
	var listErr error
	if readErr == nil {
		listErr = tryListing(ctx, store, name, patient)
		readErr = tryMissing(ctx, store)
	}
	deleteErr := store.Delete(ctx, name)

	switch {
	case readErr != nil:
		return fmt.Errorf("the trial ranged read failed: %w", readErr)
	case listErr != nil:
		return fmt.Errorf("the trial listing failed: %w", listErr)
	case errors.Is(deleteErr, cloudio.ErrDenied):
		return fmt.Errorf("%w: %w", ErrNoDelete, deleteErr)
	case deleteErr != nil:
		return fmt.Errorf("the trial delete failed: %w", deleteErr)
	}

	return nil
}

func tryRange(ctx context.Context, store cloudio.Store, name string, data []byte) error {
	buf := make([]byte, trialLength)

	n, err := store.Get(ctx, name, trialOffset, buf)
	if err != nil {
		return err
	}

	if !bytes.Equal(buf[:n], data[trialOffset:][:trialLength]) {
		return fmt.Errorf("%w: the server returned other bytes than were written", cloudio.ErrCorrupt)
	}

	return nil
}

// tryMissing is for the search for the newest commit, which asks for names that are not there.
func tryMissing(ctx context.Context, store cloudio.Store) error {
	if _, err := store.Get(ctx, TrialName(), 0, make([]byte, 1)); !errors.Is(err, cloudio.ErrMissing) {
		return fmt.Errorf("the server does not say that an object is missing: %w", cmp.Or(err, errors.New("it has one of any name")))
	}

	return nil
}

// tryListing lists a directory, as recover does, and then the whole place, as gc does.
func tryListing(ctx context.Context, store cloudio.Store, name string, patient bool) error {
	errFound := errors.New("found")
	find := func(o cloudio.Object) error {
		if o.Name == name && o.Size == trialSize {
			return errFound
		}
		return nil
	}

	for start, pause := time.Now(), 100*time.Millisecond; ; pause = min(2*pause, time.Second) {
		switch err := store.List(ctx, TrialDir, find); {
		case errors.Is(err, errFound):
			if err := store.List(ctx, "", func(cloudio.Object) error { return errFound }); !errors.Is(err, errFound) {
				return cmp.Or(err, ErrUnlisted)
			}
			return nil
		case err != nil:
			return err
		case !patient || time.Since(start) > listingPatience:
			return fmt.Errorf("%w, which recover and gc need; if an endpoint ends in the bucket's name, leave that out, and otherwise try again", ErrUnlisted)
		}

		if err := flow.Sleep(ctx, pause); err != nil {
			return err
		}
	}
}

// TryLock proves that a lock holds, that it can be extended, and that a version can be found and read.
// Its tiny object stays until gc finds its lock ended.
func (c *Connection) TryLock(ctx context.Context) error {
	bucket, ok := c.Backend.(versioned.Bucket)
	if !ok {
		return errors.New("only an S3 server can lock")
	}

	name, data := TrialName(), []byte("trial")
	until := func() time.Time { return time.Now().Add(min(max(c.Lock, 5*time.Second), maxTrialLock)) }
	var all []versioned.Version

	steps := []struct {
		name string
		do   func(context.Context) error
	}{
		{"locked write", func(ctx context.Context) error { return bucket.PutLocked(ctx, name, data, false, until()) }},
		{"listing of versions", func(ctx context.Context) (err error) {
			if all, err = versioned.Of(ctx, bucket, name); err == nil && (len(all) == 0 || all[0].ID == "" || all[0].ID == "null") {
				return errors.New("the bucket keeps no versions, so it has no Object Lock")
			}
			return err
		}},
		{"read of a version", func(ctx context.Context) error { _, err := bucket.GetVersion(ctx, all[0], 0, data); return err }},
		{"of the lock", func(ctx context.Context) error {
			if err := bucket.DeleteVersion(ctx, all[0]); !errors.Is(err, cloudio.ErrDenied) {
				return cmp.Or(err, errors.New("the service has deleted a locked object, so it has no Object Lock"))
			}
			return nil
		}},
		{"extension of a lock", func(ctx context.Context) error { return bucket.Lock(ctx, all[0], until().Add(time.Second)) }},
	}

	defer func() { _ = c.Delete(ctx, name) }() // it can only be hidden
	for _, step := range steps {
		if err := c.Do(ctx, step.do); err != nil {
			return fmt.Errorf("the trial %s failed: %w", step.name, err)
		}
	}
	return nil
}
