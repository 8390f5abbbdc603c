// Package locks keeps the objects in use undeletable, on the servers that have a lock. A new
// object gets its lock when it is stored. This package extends them all before they end.
package locks

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fmsrfs/fmsrfs/internal/base/progress"
	"github.com/fmsrfs/fmsrfs/internal/base/sched"
	"github.com/fmsrfs/fmsrfs/internal/base/versioned"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/engine/evidence"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers/retention"
)

const (
	parallelExtensions = 16
	// Up to this many segments, all shards are one step.
	segmentsInOneStep = 1024
)

// Keeper is safe for concurrent use.
type Keeper struct {
	*commit.Committer
	Comparer evidence.Comparer
	Turn     sched.Turn
}

// Afford is asked before some requests are made, and ends the work with its error.
type Afford func(requests int64) error

// Due returns the servers whose locks are to be extended.
func (k *Keeper) Due() segment.ServerSet {
	if k.Spool.Refusal() != nil {
		return 0
	}

	return k.Ledger.Where(k.Pool.All(), func(i int, facts ledger.Server) bool {
		server := k.Pool.Servers[i]
		left := time.Until(facts.Locks.End(server.URL(), server.Lock()))
		return server.Lock() > 0 && float64(left) < (1-config.LockRenewal)*float64(server.Lock())
	})
}

// Extend does what is due, and goes on where an earlier call has stopped. afford may be nil.
func (k *Keeper) Extend(ctx context.Context, afford Afford) error {
	if err := k.Turn.Take(ctx); err != nil {
		return err
	}
	defer k.Turn.Give()

	var failures []error
	for _, server := range k.Due().Indexes() {
		// One that an earlier call began counts from then, and so may be due again as it ends.
		resumed := k.Ledger.Server(server).Locks.Began != 0

		err := k.extend(ctx, server, afford)
		if err == nil && resumed && k.Due().Has(server) {
			err = k.extend(ctx, server, afford)
		}
		if err != nil {
			failures = append(failures, err)
		}
	}

	if err := errors.Join(append(failures, k.announce(ctx))...); err != nil {
		return fmt.Errorf("not all locks were extended: %w", err)
	}
	return nil
}

func (k *Keeper) extend(ctx context.Context, i int, afford Afford) error {
	server, locks := k.Pool.Servers[i], k.Ledger.Server(i).Locks
	save := func() error {
		return k.Ledger.Edit(segment.ServerSet(0).With(i), func(_ int, facts *ledger.Server) { facts.Locks = locks })
	}

	steps, err := k.steps()
	if err != nil {
		return err
	}
	if locks.At != server.URL() {
		locks = ledger.Locks{At: server.URL()}
	}

	// What an extension has done long ago will soon be due again.
	age, done := time.Since(time.Unix(locks.Began, 0)), slices.Index(steps, locks.Step)
	if done < 0 || locks.Length != server.Lock() || age < 0 || age > server.Lock()/2 {
		locks.Began, locks.Length, done = time.Now().Unix(), server.Lock(), -1
	}

	for _, locks.Step = range steps[done+1:] {
		if err := k.extendWithin(ctx, i, locks.Step, afford); err != nil {
			return err
		}
		if err := save(); err != nil {
			return err
		}
	}

	locks = ledger.Locks{At: locks.At, Since: locks.Began, Until: locks.Began + int64(locks.Length/time.Second)}
	return save()
}

// steps returns the names and directories that are extended one after another.
func (k *Keeper) steps() ([]string, error) {
	steps := append([]string{catalog.DescriptorName}, retention.CatalogDirs...)

	tally, err := k.Index.Tally()
	if err != nil || tally.Total.Segments <= int64(cmp.Or(k.Comparer.Listed, segmentsInOneStep)) {
		return append(steps, segment.Dir), err
	}

	for prefix := range math.MaxUint8 + 1 {
		steps = append(steps, fmt.Sprintf("%s%02x/", segment.Dir, prefix))
	}
	return steps, err
}

func (k *Keeper) extendWithin(ctx context.Context, i int, within string, afford Afford) error {
	server := k.Pool.Servers[i]
	if afford == nil {
		afford = func(int64) error { return nil }
	}
	if err := afford(1); err != nil {
		return err
	}

	var needed []versioned.Version
	err := server.Versions(ctx, within, func(all []versioned.Version) error {
		needed = append(needed, k.needed(i, all)...)
		return nil
	})
	if err == nil && within == catalog.DescriptorName && len(needed) == 0 {
		err = fmt.Errorf("server %d does not show its descriptor", server.Number())
	}
	if err = cmp.Or(err, afford(int64(len(needed)))); err != nil {
		return err
	}

	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelExtensions)
	advance := progress.Counter(ctx, "lock", int64(len(needed)))

	for _, v := range needed {
		group.Go(func() error {
			defer advance()
			return cmp.Or(ctx.Err(), server.Extend(ctx, v, time.Now().Add(server.Lock())))
		})
	}
	return group.Wait()
}

// needed picks from the versions of one name. What gc has not deleted counts as in use, and
// so does a shard or a key that somebody else has hidden. The oldest version is what `recover --at`
// reads, and the newest what all else does.
func (k *Keeper) needed(server int, all []versioned.Version) []versioned.Version {
	name := all[0].Name
	if !retention.Locked(name) || (!versioned.Visible(all) && !k.isCurrentShard(server, name) && !k.isOwnKey(name)) {
		return nil
	}

	if all = slices.DeleteFunc(all, func(v versioned.Version) bool { return v.Marker }); len(all) > 2 {
		all = slices.Delete(all, 1, len(all)-1)
	}
	return all
}

func (k *Keeper) isCurrentShard(server int, name string) bool {
	id, ok := segment.ParseShardName(name)
	if !ok {
		return false
	}

	record, err := k.Spool.Segment(id)
	return !errors.Is(err, local.ErrNoRow) && (err != nil || record.Names(server, name))
}

func (k *Keeper) isOwnKey(name string) bool {
	if !strings.HasPrefix(name, catalog.KeyDir) {
		return false
	}

	key, err := k.Ledger.Key()
	return err != nil || name == cmp.Or(key.Displaced, key.Name)
}

// Heed takes note of locks that have been shortened or turned off, before anything is stored with them.
func (k *Keeper) Heed() error {
	return k.Ledger.Edit(k.Pool.All(), func(i int, facts *ledger.Server) {
		lock := k.Pool.Servers[i].Lock()
		if lock == 0 {
			facts.Locks = ledger.Locks{}
		} else if facts.Locks.Until = min(facts.Locks.Until, facts.Locks.Since+int64(lock/time.Second)); facts.Locks.Length != lock {
			facts.Locks.Began, facts.Locks.Length, facts.Locks.Step = 0, 0, ""
		}
	})
}
