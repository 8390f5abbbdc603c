package archive

import (
	"context"
	"errors"
	"fmt"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home/keyfile"
)

// SetPassphrase sets or changes the passphrase that recovers the archive. It
// needs every server, because the old passphrase works wherever its key is left.
func (a *Archive) SetPassphrase(ctx context.Context, passphrase string) error {
	if passphrase == "" {
		return invalid("the passphrase is empty; give one")
	}
	if err := a.maintenance.Take(ctx); err != nil {
		return err
	}
	defer a.maintenance.Give()

	if err := a.requireAllServers(ctx); err != nil {
		return err
	}

	var serial uint64
	if newest, found := a.log.NewestKey(ctx); found {
		serial, _ = catalog.ParseKeyName(newest.Name)
	}

	key := catalog.WrapKey(a.master, keyfile.NormalizePassphrase(passphrase), serial+1)
	lacking, err := a.log.Put(ctx, key)
	if err == nil && lacking != 0 {
		err = a.pool.Trouble(lacking)
	}

	for _, server := range a.pool.Servers {
		if err == nil {
			err = removeOtherKeys(ctx, server, key.Name)
		}
	}
	if err != nil {
		return fmt.Errorf("the change is unfinished: %w; try again, and keep both passphrases until it succeeds", err)
	}
	return nil
}

func removeOtherKeys(ctx context.Context, store cloudio.Store, keep string) error {
	// Each failed change leaves a key, so there can be more than a recover tries.
	var names []string
	err := store.List(ctx, catalog.KeyDir, func(o cloudio.Object) error {
		if _, isKey := catalog.ParseKeyName(o.Name); isKey && o.Name != keep {
			names = append(names, o.Name)
		}
		return nil
	})

	for _, name := range names {
		err = errors.Join(err, store.Delete(ctx, name))
	}
	return err
}

// requireAllServers fails unless this home is the writer, and every server answers.
func (a *Archive) requireAllServers(ctx context.Context) error {
	if err := a.spool.Refusal(); err != nil {
		return err
	}

	a.pool.Retry()
	if _, usable := a.pool.Probe(ctx); usable != a.pool.All() {
		return fmt.Errorf("nothing was changed, because this needs every server: %w; bring it back or repair it first",
			a.pool.Trouble(a.pool.All()&^usable))
	}
	return a.committer.confirm(ctx)
}
