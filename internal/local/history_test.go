package local

import (
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

// Names that are prefixes of each other test the order of the history's keys.
var keys = []string{"da", "da\x01", "daa", "dab", "db", "db\xff", "dc"}

type state map[string]string

func compare(t *testing.T, rows Rows, want state) {
	t.Helper()

	for _, after := range append([]string{""}, keys...) {
		var got, wanted []string
		must(t, rows.Scan("d", after, func(key string, value []byte) error {
			got = append(got, key+"="+string(value))
			return nil
		}))

		for _, key := range slices.Sorted(maps.Keys(want)) {
			if key > after {
				wanted = append(wanted, key+"="+want[key])
			}
		}
		if !slices.Equal(got, wanted) {
			t.Fatalf("after %q: got %q, want %q", after, got, wanted)
		}
	}

	for _, key := range keys {
		value, err := rows.Get(key)
		if wanted, found := want[key]; string(value) != wanted || errors.Is(err, ErrNoRow) == found {
			t.Fatalf("%q: got %q, %v, want %q", key, value, err, wanted)
		}
	}
}

func TestEveryPastStateReadsAsItWas(t *testing.T) {
	const commits, horizon = 40, 25

	random := rand.New(rand.NewPCG(testenv.Seed(t), 0))
	index := newIndex(t)
	spool := openSpool(t, index, volume.Directory(t.TempDir()))
	states, now := []state{{}}, state{}

	for number := uint64(1); number <= commits; number++ {
		for range 3 {
			key, value := keys[random.IntN(len(keys))], string(rune('A'+random.IntN(26)))

			refused := errors.New("refused")
			if err := spool.Update(func(u *Update) error { u.Set(key, []byte("undone")); return refused }); !errors.Is(err, refused) {
				t.Fatal(err)
			}

			must(t, spool.Update(func(u *Update) error {
				if value < "J" {
					u.Remove(key)
					delete(now, key)
				} else {
					u.Set(key, []byte(value))
					now[key] = value
				}
				return nil
			}))
			must(t, spool.View(func(rows Rows) error { compare(t, rows, now); return nil }))
		}

		_, err := spool.Cut()
		closed, _ := spool.Closed(0, 1)
		changes, changesErr := spool.Changes(closed[0])
		batch := catalog.Batch{Number: number, Changes: changes}
		commit := catalog.Commit{Batches: []catalog.Batch{batch}}
		commit.Number, commit.Through = number, batch.Number
		must(t, errors.Join(err, changesErr, spool.Record(commit, number), spool.Release()))

		// As after a crash just before the batch was noted as applied.
		index.applied--
		must(t, index.Apply(commit))
		states = append(states, maps.Clone(now))
	}

	check := func(index *Index, from uint64) (versions []catalog.Version) {
		snapshot := index.Snapshot()
		defer snapshot.Close()

		for batch := from; batch <= commits; batch++ {
			compare(t, snapshot.At(batch), states[batch])
		}
		must(t, snapshot.Dump("", func(v catalog.Version) error { versions = append(versions, v); return nil }))
		return versions
	}

	all := check(index, 0)
	must(t, index.Prune(catalog.Kept{Horizon: catalog.Point{Number: horizon, Through: horizon}}))
	pruned := check(index, horizon)
	if len(pruned) >= len(all)-horizon {
		t.Errorf("pruning left %d of %d versions", len(pruned), len(all))
	}

	loaded := newIndex(t)
	must(t, loaded.Load(pruned))
	check(loaded, horizon)
}
