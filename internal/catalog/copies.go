package catalog

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	// Copies of an object that is too large to read are compared in one place.
	comparedSize    = 1 << 10
	parallelObjects = 8
	// A fork shows among the newest commits, so this many are read before any other object.
	newestCommits = 8
)

// Fault is a catalog object that some servers lack or hold damaged.
type Fault struct {
	Name    string
	Servers segment.ServerSet
	// Altered are those of the servers whose copy is there, and is wrong.
	Altered segment.ServerSet
	// Contested means that one of them holds a fork's commit under this name.
	Contested bool
}

// Comparison says what to compare the servers' copies with, and how closely.
type Comparison struct {
	Head    Head
	Epoch   uint64 // of the newest claim
	Servers segment.ServerSet
	// Writer is set in the writer's home, which makes a claim again that is left nowhere.
	Writer Writer
	// Key names the wrapped key that the home last saw, if any.
	Key string

	// Descends tells the commits that lead to Head from others of the same name.
	Descends func(Head) bool

	// Objects are authenticated, the newest commits first and the rest in random order,
	// until about Budget bytes are read. With SizesOnly, all but those commits are judged
	// by their listed sizes alone.
	Budget    int64
	SizesOnly bool
}

// Copies is what a comparison found.
type Copies struct {
	Faults      []Fault
	Unreachable segment.ServerSet
	// Ahead are the servers that list a commit after the head.
	Ahead segment.ServerSet
	// Twins are commits of a fork that have the name of one of the head's own.
	Twins []Commit
	Key   KeyCopies
}

// KeyCopies is what the servers have of the key that the passphrase wraps.
type KeyCopies struct {
	// Newest is the authentic one with the highest serial; empty if there is none.
	Newest Object
	// Listed has each server's names of keys, whole or not.
	Listed [][]string
	// Greatest is the last name of a key, or of what is left of one; empty if all else is junk.
	Greatest string
	// Sure means that every server answered.
	Sure bool
}

// Faulty returns the servers that have any fault.
func (c Copies) Faulty() (set segment.ServerSet) {
	for _, fault := range c.Faults {
		set |= fault.Servers
	}
	return set
}

// Compare confirms that some servers hold every object that a head needs.
func (l *Log) Compare(ctx context.Context, c Comparison) (Copies, error) {
	names, key := l.neededNames(ctx, c)
	sizes, unreachable, ahead := l.listSizes(ctx, names, c)
	c.Servers &^= unreachable

	var mu sync.Mutex // guards result
	result := Copies{Unreachable: unreachable, Ahead: ahead, Key: key}
	large := c.Budget / 4

	var group errgroup.Group
	group.SetLimit(parallelObjects)

	for i, name := range names {
		size, agreed := commonSize(sizes, c.Servers, i)
		cost := size * int64(c.Servers.Len())

		whole := !agreed || (cost <= c.Budget && (!c.SizesOnly || i < newestCommits))
		if whole {
			c.Budget -= cost
		} else if cost <= large || c.SizesOnly {
			continue
		}

		servers, descends := c.Servers, c.Descends
		group.Go(func() error {
			if !whole && l.agreeSomewhere(ctx, name, size, servers) {
				return nil
			}
			found := l.readCopies(ctx, name, servers, descends)

			mu.Lock()
			defer mu.Unlock()
			result.Unreachable |= found.Unreachable
			result.Faults, result.Twins = append(result.Faults, found.Faults...), append(result.Twins, found.Twins...)
			return nil
		})
	}

	_ = group.Wait() // failures are in the result
	return result, ctx.Err()
}

func (l *Log) neededNames(ctx context.Context, c Comparison) ([]string, KeyCopies) {
	head, names := c.Head, []string(nil)
	for number := head.Number; number > head.Checkpoint.Number; number-- {
		at, _ := head.PositionOf(number)
		names = append(names, at.Name())
	}
	for part := range head.Checkpoint.Parts {
		names = append(names, head.Checkpoint.PartName(part))
	}
	existing, key := l.existing(ctx, c)
	names = append(names, existing...)

	if rest := names[min(newestCommits, len(names)):]; len(rest) > 1 {
		rand.Shuffle(len(rest), func(i, j int) { rest[i], rest[j] = rest[j], rest[i] })
	}
	return names, key
}

// existing returns the objects that every server should have if any has a good copy.
// Without one they cannot be made again, and the log does without them.
func (l *Log) existing(ctx context.Context, c Comparison) (names []string, key KeyCopies) {
	var asking sync.WaitGroup
	asking.Go(func() { key = l.FindKey(ctx, c.Key) })
	asking.Go(func() { names = l.claimsInUse(ctx, c) })

	_, err := l.getOwn(ctx, SignpostName, c)
	if asking.Wait(); err == nil {
		names = append(names, SignpostName)
	}
	if key.Newest.Name != "" {
		names = append(names, key.Newest.Name)
	}
	return names, key
}

// FindKey looks for the wrapped key. It also asks for a known name, since listings can lag.
func (l *Log) FindKey(ctx context.Context, known string) KeyCopies {
	key := KeyCopies{Listed: make([][]string, len(l.stores))}
	errs := l.each(func(server int, store cloudio.Store) (err error) {
		key.Listed[server], err = keyNames(ctx, store, 0)
		return unlessBad(err)
	})
	key.Sure = failed(errs) == 0

	names := append(slices.Concat(key.Listed...), known)
	slices.Sort(names)

	for _, name := range slices.Backward(slices.Compact(names)) {
		if name == "" || l.keys().IsFormerKeyName(name) {
			break
		}

		o, err := l.Get(ctx, name)
		if key.Sure = key.Sure && unlessBad(err) == nil; err == nil {
			key.Newest, key.Greatest = o, cmp.Or(key.Greatest, name)
			break
		}
		if key.Greatest == "" && l.holdsRemains(ctx, name) {
			key.Greatest = name
		}
	}
	return key
}

// holdsRemains reports whether two servers have what looks like a damaged key. A key goes to all.
func (l *Log) holdsRemains(ctx context.Context, name string) bool {
	return count(l.each(func(_ int, store cloudio.Store) error {
		o, err := fetch(ctx, store, name, wrappedSize)
		if err == nil && !resemblesKey(o) {
			return cloudio.ErrCorrupt
		}
		return err
	}), nil) >= 2
}

// listSizes returns each server's listed size of each name; 0 if it is not listed.
func (l *Log) listSizes(ctx context.Context, names []string, c Comparison) (sizes [][]int64, unreachable, ahead segment.ServerSet) {
	place := make(map[string]int, len(names))
	for i, name := range names {
		place[name] = i
	}

	sizes = make([][]int64, len(l.stores))
	later := make([]bool, len(l.stores))
	errs := l.each(func(server int, store cloudio.Store) error {
		if !c.Servers.Has(server) {
			return nil
		}
		sizes[server] = make([]int64, len(names))

		for _, dir := range []string{LogDir, CheckpointDir} {
			if dir != LogDir && !slices.ContainsFunc(names, func(name string) bool { return strings.HasPrefix(name, dir) }) {
				continue
			}

			err := store.List(ctx, dir, func(o cloudio.Object) error {
				if i, ok := place[o.Name]; ok {
					sizes[server][i] = o.Size
				} else if at, ok := ParseCommitName(o.Name); ok && at.Number > c.Head.Number {
					later[server] = true
				}
				return nil
			})
			if err != nil && !errors.Is(err, cloudio.ErrMissing) {
				return err
			}
		}
		return nil
	})

	// A server may have been removed since the comparison was asked for.
	unreachable = c.Servers
	for server, err := range errs {
		if err == nil {
			unreachable = unreachable.Without(server)
		}
		if err == nil && later[server] {
			ahead = ahead.With(server)
		}
	}
	return sizes, unreachable, ahead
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

func (l *Log) readCopies(ctx context.Context, name string, servers segment.ServerSet, descends func(Head) bool) (found Copies) {
	objects := make([]Object, len(l.stores))
	errs := Each(servers, func(server int) (err error) {
		objects[server], err = l.Copy(ctx, server, name)
		return err
	})

	fault := Fault{Name: name}
	for _, server := range servers.Indexes() {
		switch twin, isTwin := l.twin(objects[server], descends); {
		case name == SignpostName && errors.Is(errs[server], errFormerKey): // a server that replaces nothing keeps its first
		case errors.Is(errs[server], cloudio.ErrMissing):
			fault.Servers = fault.Servers.With(server)
		case errors.Is(errs[server], cloudio.ErrCorrupt):
			fault.Altered = fault.Altered.With(server)
		case errs[server] != nil:
			found.Unreachable = found.Unreachable.With(server)
		case isTwin:
			fault.Altered, fault.Contested, found.Twins = fault.Altered.With(server), true, append(found.Twins, twin)
		}
	}

	if fault.Servers |= fault.Altered; fault.Servers != 0 {
		found.Faults = []Fault{fault}
	}
	return found
}

func (l *Log) twin(o Object, descends func(Head) bool) (Commit, bool) {
	if _, isCommit := ParseCommitName(o.Name); !isCommit {
		return Commit{}, false
	}

	c, err := l.keys().OpenCommit(o)
	return c, err == nil && !descends(c.Head)
}

// Refill gives faulty servers a good copy, and tries all of them. It reports whether
// only a new checkpoint can make the catalog whole: an object has no good copy left, or
// another commit has its name somewhere.
func (l *Log) Refill(ctx context.Context, faults []Fault, c Comparison) (needsCheckpoint bool, err error) {
	var (
		group errgroup.Group
		gone  atomic.Bool
	)
	group.SetLimit(parallelObjects)

	for _, fault := range faults {
		group.Go(func() error {
			o, err := l.getOwn(ctx, fault.Name, c)
			if IsBad(err) || fault.Contested {
				gone.Store(true)
				return nil
			} else if err != nil {
				return err
			}

			for _, server := range fault.Servers.Indexes() {
				if fillErr := l.fill(ctx, server, o); !errors.Is(fillErr, ErrTaken) {
					err = cmp.Or(err, fillErr)
				} else if strings.HasPrefix(o.Name, LogDir) {
					gone.Store(true)
				}
			}
			return err
		})
	}

	if err := group.Wait(); err != nil {
		return gone.Load(), fmt.Errorf("repairing the catalog: %w", err)
	}
	return gone.Load(), nil
}

// getOwn returns a good copy that is no fork's.
func (l *Log) getOwn(ctx context.Context, name string, c Comparison) (Object, error) {
	o, err := l.getThat(ctx, name, func(o Object) bool {
		_, isTwin := l.twin(o, c.Descends)
		return !isTwin
	})

	// Without its successor's claim a former writer would go on, and its followers would wait
	// for it. The writer of an earlier epoch is not known, and no longer matters.
	for epoch := c.Writer.Epoch; IsBad(err) && epoch >= l.keys().firstEpoch(); epoch-- {
		if claimant := (Writer{Epoch: epoch}); name == ClaimName(epoch) {
			if epoch == c.Writer.Epoch {
				claimant = c.Writer
			}
			return l.sealClaim(Position{Writer: claimant, Number: c.Head.Number + 1})
		}
	}
	return o, err
}

// CopyTo gives a place that is no server yet all that a head needs, as far as there
// are good copies.
func (l *Log) CopyTo(ctx context.Context, place cloudio.Store, c Comparison) error {
	there := NewLog(l.keys(), []cloudio.Store{place}, 1)

	var group errgroup.Group
	group.SetLimit(parallelObjects)

	names, _ := l.neededNames(ctx, c)
	for _, name := range names {
		group.Go(func() error {
			if _, err := there.Copy(ctx, 0, name); !IsBad(err) {
				return err
			}

			o, err := l.getOwn(ctx, name, c)
			if IsBad(err) {
				return nil
			} else if err != nil {
				return err
			}
			return place.Put(ctx, o.Name, o.Data)
		})
	}
	return group.Wait()
}
