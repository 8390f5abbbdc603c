package catalog

import (
	"context"
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/buffer"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	firstRead = 64 << 10
	// hedgeDelay is how long one server has before the next is asked as well.
	hedgeDelay = time.Second
)

// Seats says who holds a catalog, and who signs it. Both can change.
type Seats interface {
	Keys() Keys
	Roster() Roster
}

type fixedSeats struct {
	keys   Keys
	roster Roster
}

func (f fixedSeats) Keys() Keys     { return f.keys }
func (f fixedSeats) Roster() Roster { return f.roster }

// ErrVacant stands, in a list of errors by index, where the archive has no server.
var ErrVacant = errors.New("no such server")

// Log is the catalog as the servers hold it, each a whole copy.
type Log struct {
	seats  Seats
	stores []cloudio.Store

	preferred atomic.Int64 // the server that last gave a good copy
	// line says, for a name that two commits share, which one is wanted.
	line *sync.Map // Position -> Hash
}

// NewLog returns the catalog on these servers, need of which must answer.
func NewLog(keys Keys, stores []cloudio.Store, need int) *Log {
	return LogOn(fixedSeats{keys, NewRoster(len(stores), Shape{Need: need})}, stores)
}

// LogOn returns the catalog on those of some Stores that have a seat at the time.
func LogOn(seats Seats, stores []cloudio.Store) *Log {
	return &Log{seats: seats, stores: stores, line: new(sync.Map)}
}

func (l *Log) keys() Keys                 { return l.seats.Keys() }
func (l *Log) need() int                  { return l.seats.Roster().Quorum }
func (l *Log) members() segment.ServerSet { return l.seats.Roster().Members() }
func (l *Log) number(server int) int      { return l.seats.Roster().Number(server) }

// On returns the same catalog, reached through other Stores.
func (l *Log) On(stores []cloudio.Store) *Log {
	return &Log{seats: l.seats, stores: stores, line: l.line}
}

// each calls ask for all servers at once, and returns their errors by server.
func (l *Log) each(ask func(server int, store cloudio.Store) error) []error {
	return Each(l.members(), func(server int) error { return ask(server, l.stores[server]) })
}

// Each calls ask for some servers at once, and returns their errors by index, with ErrVacant for the others.
func Each(servers segment.ServerSet, ask func(server int) error) []error {
	errs := slices.Repeat([]error{ErrVacant}, bits.Len64(uint64(servers)))

	var group sync.WaitGroup
	for _, server := range servers.Indexes() {
		group.Go(func() { errs[server] = ask(server) })
	}
	group.Wait()
	return errs
}

func isFailure(err error) bool { return err != nil && !errors.Is(err, ErrVacant) }

// Put stores an object on every server that takes it, and returns those that did
// not. It fails unless one more than the needed number have it.
func (l *Log) Put(ctx context.Context, o Object) (segment.ServerSet, error) {
	errs := l.each(func(_ int, store cloudio.Store) error { return store.Put(ctx, o.Name, o.Data) })
	return failed(errs), Quorum(l.need()+1, errs)
}

func failed(errs []error) (set segment.ServerSet) {
	for server, err := range errs {
		if isFailure(err) {
			set = set.With(server)
		}
	}
	return set
}

// Quorum fails, in one line with every cause, unless enough of the servers'
// errors are nil.
func Quorum(quorum int, errs []error) error {
	if count(errs, nil) < quorum {
		return tooFew(quorum, errs)
	}
	return nil
}

func tooFew(quorum int, errs []error) error {
	return fmt.Errorf("%w (%d are needed): %s", segment.ErrTooFewServers, quorum, describe(errs))
}

// InOneLine joins errors for a message of one line. It is nil if all are.
func InOneLine(errs []error) error {
	if !slices.ContainsFunc(errs, isFailure) {
		return nil
	}
	return errors.New(describe(errs))
}

func describe(errs []error) string {
	var causes []string
	for _, err := range errs {
		if isFailure(err) {
			causes = append(causes, err.Error())
		}
	}
	return strings.Join(causes, "; ")
}

// Copy reads and authenticates one server's copy of an object.
func (l *Log) Copy(ctx context.Context, server int, name string) (Object, error) {
	o, err := fetch(ctx, l.stores[server], name, MaxObjectSize)
	if err != nil {
		return Object{}, err
	}
	if _, err := l.keys().verify(o); err != nil {
		return Object{}, fmt.Errorf("server %d: %w", l.number(server), err)
	}
	return o, nil
}

// Get returns the first authentic copy of an object; one honest server is
// enough. Without one, the error is ErrUnreachable if fewer than the needed
// number of servers answered, ErrCorrupt if more of them hold a bad copy than
// may be lying, and otherwise ErrMissing.
func (l *Log) Get(ctx context.Context, name string) (Object, error) {
	return l.getThat(ctx, name, func(Object) bool { return true })
}

// getThat is Get, to which a copy that is not wanted counts as missing.
func (l *Log) getThat(ctx context.Context, name string, wanted func(Object) bool) (Object, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	type answer struct {
		server int
		object Object
		err    error
	}
	members := l.members().Indexes()
	answers := make(chan answer, len(members))
	first, asked := max(slices.Index(members, int(l.preferred.Load())), 0), 0
	var errs []error

	for len(errs) < len(members) {
		// After one refusal the object is probably absent, so ask all the rest.
		for more := true; more && asked < len(members); more = len(errs) > 0 {
			server := members[(first+asked)%len(members)]
			asked++
			go func() {
				o, err := l.Copy(ctx, server, name)
				if err == nil && !wanted(o) {
					err = fmt.Errorf("server %d: %w: it has another object of that name", l.number(server), cloudio.ErrMissing)
				}
				answers <- answer{server, o, err}
			}()
		}

		select {
		case a := <-answers:
			if a.err == nil {
				l.preferred.Store(int64(a.server))
				return a.object, nil
			}
			errs = append(errs, a.err)
		case <-time.After(hedgeDelay):
		}
	}

	if ctx.Err() != nil {
		return Object{}, ctx.Err()
	}
	return Object{}, fmt.Errorf("%s is %w: %s", name, l.verdict(errs), describe(errs))
}

func (l *Log) verdict(errs []error) error {
	missing, corrupt := count(errs, cloudio.ErrMissing), count(errs, cloudio.ErrCorrupt)

	switch {
	case missing+corrupt < l.need():
		return cloudio.ErrUnreachable
	case corrupt > len(errs)-l.need() || missing == 0:
		return cloudio.ErrCorrupt
	default:
		return cloudio.ErrMissing
	}
}

// IsBad reports whether a server answered, and has no good copy.
func IsBad(err error) bool {
	return errors.Is(err, cloudio.ErrMissing) || errors.Is(err, cloudio.ErrCorrupt)
}

func count(errs []error, kind error) (n int) {
	for _, err := range errs {
		if errors.Is(err, kind) {
			n++
		}
	}
	return n
}

func fetch(ctx context.Context, store cloudio.Store, name string, limit int) (Object, error) {
	var data []byte

	for size := firstRead; len(data) <= limit; size *= 16 {
		// Most objects are small or missing, so the room for a large one is only borrowed.
		room := buffer.New(min(size, limit+1) - len(data))
		n, err := store.Get(ctx, name, int64(len(data)), room.Bytes)
		ended := n < len(room.Bytes)
		if err == nil {
			data = append(data, room.Bytes[:n]...)
		}

		if room.Release(); err != nil {
			return Object{}, err
		} else if ended {
			return Object{Name: name, Data: data}, nil
		}
	}
	return Object{}, fmt.Errorf("%s: %w: larger than %d bytes", name, cloudio.ErrCorrupt, limit)
}

// greatestNames returns the valid names that sort last, the greatest first.
func greatestNames(ctx context.Context, store cloudio.Store, dir string, limit int, valid func(cloudio.Object) bool) ([]string, error) {
	var names []string

	err := store.List(ctx, dir, func(o cloudio.Object) error {
		if at, seen := slices.BinarySearch(names, o.Name); !seen && valid(o) {
			names = slices.Insert(names, at, o.Name)
			names = names[max(len(names)-limit, 0):]
		}
		return nil
	})
	if errors.Is(err, cloudio.ErrMissing) {
		return nil, nil
	}

	slices.Reverse(names)
	return names, err
}
