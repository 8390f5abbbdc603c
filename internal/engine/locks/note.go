package locks

import (
	"context"
	"slices"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/base/wire"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/local"
)

// The catalog has a note of the servers' locks, so that a new writer goes on extending them.
var noteKey = catalog.NoteKey("locks")

// Note returns the change that records the servers' locks, by number. It is a removal if there are none.
func Note(locks []time.Duration) catalog.Change {
	if slices.Max(locks) == 0 {
		return catalog.Change{Key: noteKey, Removed: true}
	}

	var w wire.Writer
	for _, lock := range locks {
		w.Uint(uint64(lock / time.Second))
	}
	return catalog.Change{Key: noteKey, Value: w}
}

// Noted returns the locks that some rows have a note of, with 0 for none.
func Noted(rows local.Rows, servers int) []time.Duration {
	locks := make([]time.Duration, servers)
	value, _ := rows.Get(noteKey) // without a note there are none

	for i, r := 0, wire.NewReader(value); i < servers && r.More(); i++ {
		if lock := time.Duration(r.Uint()) * time.Second; config.ValidLock(lock) {
			locks[i] = lock
		}
	}
	return locks
}

// announce commits the settings that have changed, once they have worked.
func (k *Keeper) announce(ctx context.Context) error {
	var noted []time.Duration
	err := k.Spool.View(func(rows local.Rows) error {
		noted = Noted(rows, k.Pool.Roster().Last)
		return nil
	})
	if err != nil || k.Spool.Refusal() != nil {
		return err
	}

	now := slices.Clone(noted)
	for i, server := range k.Pool.Members() {
		at := server.Number() - 1
		if at < 0 || at >= len(now) {
			continue // the servers are being changed
		}

		lock := server.Lock().Truncate(time.Second)
		if lock == 0 || !k.Ledger.Server(i).Locks.End(server.URL(), lock).IsZero() {
			now[at] = lock
		}
		if lock == 0 && noted[at] > 0 {
			k.Logger.Warnf("server %d was locked for %s, but config.toml has no lock for it, so its locks will run out", at+1, units.ExactDuration(noted[at]))
		}
	}
	if slices.Equal(now, noted) {
		return nil
	}

	return k.Note(ctx, func(uint64) (commit.Remedy, error) { return commit.Remedy{Changes: []catalog.Change{Note(now)}}, nil })
}
