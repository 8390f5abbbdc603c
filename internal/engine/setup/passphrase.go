package setup

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/evidence"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/home/keyfile"
	"github.com/fmsrfs/fmsrfs/internal/servers"
	"github.com/fmsrfs/fmsrfs/internal/servers/retention"
)

// SetPassphrase wraps the key anew, and removes the old wrappings. It needs every server,
// because the old passphrase works wherever its key is left.
func SetPassphrase(ctx context.Context, c evidence.Comparer, passphrase string) error {
	if passphrase == "" {
		return errkind.Invalidf("the passphrase is empty; give one")
	}
	if _, unfinished := c.Rotating(); unfinished {
		return errors.New("the key is being replaced; run `fmsrfs sync` first")
	}
	if _, err := c.RequireAll(ctx); err != nil {
		return err
	}

	// A key that is gone may still come back from a server's backup.
	known, err := c.Ledger.Key()
	if err != nil {
		return err
	}
	found := c.Log.FindKey(ctx, known.Name)
	keys := c.Keys()

	key := catalog.WrapKey(keys.Masters()[keys.Rotations()], keyfile.NormalizePassphrase(passphrase), keys.NextSerial(max(found.Newest.Name, known.Name)))
	lacking, err := c.Log.Put(ctx, key)
	if err == nil && lacking != 0 {
		err = c.Pool.Trouble(lacking)
	}

	for _, server := range c.Pool.Members() {
		if err != nil {
			break
		}

		var kept error
		if kept, err = removeOtherKeys(ctx, server, key.Name, append(slices.Concat(found.Listed...), known.Name)); kept != nil {
			c.Logger.Warnf("the former passphrase cannot be removed from server %d, and still opens the archive for whoever can read there: %s", server.Number(), whyKept(server, kept))
		}
	}
	if err != nil {
		return fmt.Errorf("the change is unfinished: %w; try again, and keep both passphrases until it succeeds", err)
	}
	return c.Ledger.SetKey(ledger.Key{Name: key.Name})
}

func whyKept(server *servers.Server, refusal error) string {
	if _, held := errors.AsType[*retention.Held](refusal); held && server.Lock() > 0 {
		return "its key is locked as an old version, which a gc deletes once the lock has ended"
	}
	return refusal.Error()
}

// removeOtherKeys also removes those that were seen elsewhere, since a listing can lag. It
// returns apart why the server keeps one whatever is tried.
func removeOtherKeys(ctx context.Context, store cloudio.Store, keep string, names []string) (kept, err error) {
	// Each failed change leaves a key, so there can be more than a recover tries.
	err = store.List(ctx, catalog.KeyDir, func(o cloudio.Object) error {
		names = append(names, o.Name)
		return nil
	})

	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		if _, isKey := catalog.ParseKeyName(name); !isKey || name == keep {
			continue
		}

		if failure := store.Delete(ctx, name); errors.Is(failure, cloudio.ErrDenied) {
			kept = failure
		} else {
			err = errors.Join(err, failure)
		}
	}
	return kept, err
}
