package catalog

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	// Copies of an object that is too large to read are compared in one place.
	comparedSize    = 1 << 10
	parallelObjects = 4
)

// Fault is a catalog object that some servers lack or hold damaged.
type Fault struct {
	Name    string
	Servers segment.ServerSet
}

// Inspection is what a comparison of the copies found.
type Inspection struct {
	Faults      []Fault
	Unreachable segment.ServerSet
}

// Inspect confirms that the given servers hold every object that head needs.
// It authenticates objects, the newest commit first and the rest in random
// order, until it has read about budget bytes.
func (l *Log) Inspect(ctx context.Context, head Head, epoch uint64, servers segment.ServerSet, budget int64) (Inspection, error) {
	names := l.neededNames(ctx, head, epoch)
	sizes, unreachable := l.listSizes(ctx, names, servers)
	servers &^= unreachable

	var mu sync.Mutex // guards result
	result := Inspection{Unreachable: unreachable}
	large := budget / 4

	var group errgroup.Group
	group.SetLimit(parallelObjects)

	for i, name := range names {
		size, agreed := commonSize(sizes, servers, i)
		cost := size * int64(servers.Len())
		whole := !agreed || cost <= budget

		if whole {
			budget -= cost
		} else if cost <= large {
			continue
		}

		group.Go(func() error {
			if !whole && l.agreeSomewhere(ctx, name, size, servers) {
				return nil
			}
			bad, down := l.badCopies(ctx, name, servers)

			mu.Lock()
			defer mu.Unlock()
			result.Unreachable |= down
			if bad != 0 {
				result.Faults = append(result.Faults, Fault{Name: name, Servers: bad})
			}
			return nil
		})
	}
	return result, errors.Join(group.Wait(), ctx.Err())
}

func (l *Log) neededNames(ctx context.Context, head Head, epoch uint64) []string {
	var names []string
	for number := head.Number; number > head.Checkpoint.Number; number-- {
		at, _ := head.PositionOf(number)
		names = append(names, at.Name())
	}
	for part := range head.Checkpoint.Parts {
		names = append(names, head.Checkpoint.PartName(part))
	}

	// A claim with no good copy cannot be made again, and the log does without it.
	for e := range epoch {
		if _, err := l.Get(ctx, ClaimName(e+1)); err == nil {
			names = append(names, ClaimName(e+1))
		}
	}
	if key, ok := l.NewestKey(ctx); ok {
		names = append(names, key.Name)
	}

	if rest := names[min(1, len(names)):]; len(rest) > 1 {
		rand.Shuffle(len(rest), func(i, j int) { rest[i], rest[j] = rest[j], rest[i] })
	}
	return names
}

// NewestKey returns the authentic wrapped key with the highest serial.
func (l *Log) NewestKey(ctx context.Context) (Object, bool) {
	listed := make([][]string, len(l.stores))
	l.each(func(server int, store cloudio.Store) (err error) {
		listed[server], err = KeyNames(ctx, store)
		return err
	})

	names := slices.Compact(slices.Sorted(slices.Values(slices.Concat(listed...))))
	for _, name := range slices.Backward(names) {
		if o, err := l.Get(ctx, name); err == nil {
			return o, true
		}
	}
	return Object{}, false
}

// listSizes returns each server's listed size of each name; 0 if it is not listed.
func (l *Log) listSizes(ctx context.Context, names []string, servers segment.ServerSet) (sizes [][]int64, unreachable segment.ServerSet) {
	place := make(map[string]int, len(names))
	for i, name := range names {
		place[name] = i
	}

	sizes = make([][]int64, len(l.stores))
	errs := l.each(func(server int, store cloudio.Store) error {
		if !servers.Has(server) {
			return nil
		}
		sizes[server] = make([]int64, len(names))

		for _, dir := range []string{LogDir, CheckpointDir} {
			err := store.List(ctx, dir, func(o cloudio.Object) error {
				if i, ok := place[o.Name]; ok {
					sizes[server][i] = o.Size
				}
				return nil
			})
			if err != nil && !errors.Is(err, cloudio.ErrMissing) {
				return err
			}
		}
		return nil
	})

	for server, err := range errs {
		if err != nil {
			unreachable = unreachable.With(server)
		}
	}
	return sizes, unreachable
}

func commonSize(sizes [][]int64, servers segment.ServerSet, i int) (size int64, agreed bool) {
	for _, server := range servers.Indexes() {
		listed := sizes[server][i]
		if listed <= 0 || listed > MaxObjectSize || (size != 0 && listed != size) {
			return 0, false
		}
		size = listed
	}
	return size, true
}

func (l *Log) agreeSomewhere(ctx context.Context, name string, size int64, servers segment.ServerSet) bool {
	offset := rand.Int64N(max(size-comparedSize, 0) + 1)
	var first []byte

	for _, server := range servers.Indexes() {
		piece := make([]byte, min(comparedSize, size))
		n, err := l.stores[server].Get(ctx, name, offset, piece)
		if err != nil || n < len(piece) || (first != nil && !bytes.Equal(piece, first)) {
			return false
		}
		first = piece
	}
	return true
}

func (l *Log) badCopies(ctx context.Context, name string, servers segment.ServerSet) (bad, unreachable segment.ServerSet) {
	errs := l.each(func(server int, _ cloudio.Store) (err error) {
		if servers.Has(server) {
			_, err = l.Copy(ctx, server, name)
		}
		return err
	})

	for server, err := range errs {
		if isBad(err) {
			bad = bad.With(server)
		} else if err != nil {
			unreachable = unreachable.With(server)
		}
	}
	return bad, unreachable
}

// Mend gives faulty servers a good copy. It reports whether some object has none
// left, in which case only a new checkpoint makes the catalog whole.
func (l *Log) Mend(ctx context.Context, faults []Fault) (needsCheckpoint bool, err error) {
	gone := make([]bool, len(faults))

	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelObjects)

	for i, fault := range faults {
		group.Go(func() error {
			o, err := l.Get(ctx, fault.Name)
			if gone[i] = isBad(err); gone[i] {
				return nil
			}

			for _, server := range fault.Servers.Indexes() {
				if err == nil {
					err = l.stores[server].Put(ctx, o.Name, o.Data)
				}
			}
			if err != nil {
				return fmt.Errorf("mending the catalog: %w", err)
			}
			return nil
		})
	}

	err = group.Wait()
	return slices.Contains(gone, true), err
}

// Faulty returns the servers that have any fault.
func (i Inspection) Faulty() (set segment.ServerSet) {
	for _, fault := range i.Faults {
		set |= fault.Servers
	}
	return set
}
