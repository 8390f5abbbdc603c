package faults_test

import (
	"testing"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/dir"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/storetest"
)

func TestHooks(t *testing.T) {
	ctx, store := t.Context(), faults.Wrap(dir.New(t.TempDir()))
	fail := faults.Fail(faults.ErrInjected)

	store.Before(faults.Only(faults.Put, "a/", faults.From(2, fail)))
	storetest.Must(t, store.Put(ctx, "a/first", nil))
	storetest.WantKind(t, store.Put(ctx, "a/prevented", nil), cloudio.ErrUnreachable)
	storetest.Must(t, store.Put(ctx, "b/other", nil))

	store.After(fail)
	storetest.WantKind(t, store.Put(ctx, "b/unanswered", nil), cloudio.ErrUnreachable)

	store.Heal()
	storetest.WantListing(t, store, "", storetest.Sizes{"a/first": 0, "b/other": 0, "b/unanswered": 0})
}

func TestThePastComesBack(t *testing.T) {
	ctx, store, old := t.Context(), faults.Wrap(dir.New(t.TempDir())), []byte("old")
	storetest.Must(t, store.Put(ctx, "old", old))

	snapshot, err := store.Snapshot(ctx, "")
	storetest.Must(t, err)
	storetest.Must(t, store.FreezeListings(ctx))

	storetest.Must(t, store.Delete(ctx, "old"))
	storetest.Must(t, store.Put(ctx, "new", nil))
	storetest.WantListing(t, store, "", storetest.Sizes{"old": 3})

	store.Replay(snapshot)
	storetest.WantObject(t, store, "old", old)

	store.Heal()
	storetest.WantListing(t, store, "", storetest.Sizes{"new": 0})

	storetest.Must(t, store.RollBack(ctx, "", snapshot))
	storetest.WantListing(t, store, "", storetest.Sizes{"old": 3})
}
