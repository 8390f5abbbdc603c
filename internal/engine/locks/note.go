package locks

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/wire"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/servers"
)

// The catalog has a note of the servers' locks, so that a new home goes on extending them.
var noteKey = catalog.NoteKey("locks")

// Note returns the change that records the locks. It is a removal if there are none.
func Note(pool *servers.Pool) catalog.Change {
	var w wire.Writer
	none := true

	for _, server := range pool.Servers {
		w.Uint(uint64(server.Lock() / time.Second))
		none = none && server.Lock() == 0
	}

	if none {
		return catalog.Change{Key: noteKey, Removed: true}
	}
	return catalog.Change{Key: noteKey, Value: w}
}

// Restore gives the servers' settings the locks that an index has a note of.
func Restore(index *local.Index, settings []config.Server) {
	snapshot := index.Snapshot()
	defer snapshot.Close()

	value, _ := snapshot.Rows().Get(noteKey) // without a note there are none
	for i, r := 0, wire.NewReader(value); i < len(settings) && r.More(); i++ {
		if lock := time.Duration(r.Uint()) * time.Second; config.ValidLock(lock) && config.CanLock(settings[i].URL) {
			settings[i].Lock = lock
		}
	}
}

// announce commits the note if the settings have changed.
func (k *Keeper) announce(ctx context.Context) error {
	change, same := Note(k.Pool), true

	err := k.Spool.View(func(rows local.Rows) error {
		value, err := rows.Get(noteKey)
		if same = bytes.Equal(value, change.Value); errors.Is(err, local.ErrNoRow) {
			return nil
		}
		return err
	})
	if err != nil || same || k.Spool.Refusal() != nil {
		return err
	}

	return k.Note(ctx, func(uint64) (commit.Remedy, error) { return commit.Remedy{Changes: []catalog.Change{change}}, nil })
}
