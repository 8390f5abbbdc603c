package setup

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/evidence"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/home/keyfile"
)

// SetPassphrase wraps the key anew, and removes the old wrappings. It needs every server,
// because the old passphrase works wherever its key is left.
func SetPassphrase(ctx context.Context, c evidence.Comparer, master integrity.MasterKey, passphrase string) error {
	if passphrase == "" {
		return errkind.Invalidf("the passphrase is empty; give one")
	}
	if _, err := c.RequireAll(ctx); err != nil {
		return err
	}

	// A key that is gone may still come back from a server's backup.
	known, err := c.Ledger.Key()
	if err != nil {
		return err
	}
	found := c.Log.FindKey(ctx)
	serial, _ := catalog.ParseKeyName(max(found.Newest.Name, known.Name))

	key := catalog.WrapKey(master, keyfile.NormalizePassphrase(passphrase), serial+1)
	lacking, err := c.Log.Put(ctx, key)
	if err == nil && lacking != 0 {
		err = c.Pool.Trouble(lacking)
	}

	for _, server := range c.Pool.Servers {
		if err == nil {
			err = removeOtherKeys(ctx, server, key.Name, append(slices.Concat(found.Listed...), known.Name))
		}
	}
	if err != nil {
		return fmt.Errorf("the change is unfinished: %w; try again, and keep both passphrases until it succeeds", err)
	}
	return c.Ledger.SetKey(ledger.Key{Name: key.Name})
}

// removeOtherKeys also removes those that were seen elsewhere, since a listing can lag.
func removeOtherKeys(ctx context.Context, store cloudio.Store, keep string, names []string) error {
	// Each failed change leaves a key, so there can be more than a recover tries.
	err := store.List(ctx, catalog.KeyDir, func(o cloudio.Object) error {
		names = append(names, o.Name)
		return nil
	})

	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		if _, isKey := catalog.ParseKeyName(name); isKey && name != keep {
			err = errors.Join(err, store.Delete(ctx, name))
		}
	}
	return err
}
