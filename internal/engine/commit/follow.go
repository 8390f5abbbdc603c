package commit

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/sched"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

const (
	moveInterval = time.Minute
	// A reader goes on with what it has after waiting this long for newer commits.
	catchUpPatience = 15 * time.Second
)

// ErrNoGoodCopy reports a part of the catalog that is gone from every server.
var ErrNoGoodCopy = errors.New("no server has a good copy")

// Relocator gives a server the address that the log has for it. Unless the present place
// is known to be retired, it first makes sure that the server is at the new one.
type Relocator func(ctx context.Context, server int, url string, retired bool) error

// Follower keeps a read-only home up with the writer. In the writer's home it does nothing.
type Follower struct {
	*Gate
	relocate Relocator

	turn     sched.Turn // one catch-up at a time; guards tryAgain
	tryAgain map[string]time.Time

	peeks atomic.Uint64
}

// NewFollower returns a Follower. relocate may be nil.
func NewFollower(gate *Gate, relocate Relocator) *Follower {
	return &Follower{Gate: gate, relocate: relocate, turn: sched.NewTurn(), tryAgain: make(map[string]time.Time)}
}

// Peek reports whether a CatchUp seems worth its requests. It takes one request itself, to
// each server in turn, and so misses a takeover until something else has looked.
func (f *Follower) Peek(ctx context.Context) bool {
	f.mu.Lock()
	beyond := f.last.Beyond
	f.mu.Unlock()

	usable := f.Pool.Usable().Indexes()
	if beyond || len(usable) == 0 || !f.Spool.Loaded() {
		return true
	}

	next := f.Index.Head().Position()
	next.Number++
	_, err := f.Pool.Servers[usable[f.peeks.Add(1)%uint64(len(usable))]].Get(ctx, next.Name(), 0, make([]byte, 1))
	return err == nil
}

// CatchUpOrWarn is CatchUp for a reader, who can do with an older commit.
func (f *Follower) CatchUpOrWarn(ctx context.Context) {
	if f.Spool.Loaded() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, catchUpPatience)
		defer cancel()
	}

	if err := f.CatchUp(ctx); err != nil {
		f.Logger.WithError(err).Warnf("cannot follow the archive; this is commit %d", f.Index.Head().Number)
	}
}

// CatchUp brings a follower to the newest commit.
func (f *Follower) CatchUp(ctx context.Context) error {
	// Loading a catalog with gaps again would not fill them.
	if !f.Identity().Follows() || f.Identity().Gaps || f.Identity().Pinned {
		return nil
	}

	if err := f.turn.Take(ctx); err != nil {
		return err
	}
	defer f.turn.Give()

	// A server's new place may show what its former one never got.
	for {
		before := f.Index.Head().Servers
		err := f.advance(ctx)
		regrouped, saveErr := f.followRoster(ctx)

		if moved := f.followMoves(ctx, before); saveErr != nil || (!moved && !regrouped) {
			return errors.Join(err, saveErr)
		}
	}
}

// followMoves takes the servers to the addresses that the head gives them, and reports
// whether any has moved. This machine may know a place by another address than the writer
// does. So a server stays unless the log has just moved it, or it fails to show the head.
func (f *Follower) followMoves(ctx context.Context, before []string) (moved bool) {
	for i, url := range f.Index.Head().Servers {
		if f.relocate == nil || !f.Pool.All().Has(i) || url == f.Pool.Servers[i].URL() {
			continue
		}

		justMoved := i < len(before) && before[i] != url
		if !justMoved && (f.showedHead(i) || time.Now().Before(f.tryAgain[url])) {
			continue
		}

		err := f.relocate(ctx, i, url, justMoved && before[i] == f.Pool.Servers[i].URL())
		if moved = moved || err == nil; err != nil {
			f.tryAgain[url] = time.Now().Add(moveInterval)
			f.Logger.WithError(err).Infof("the log has server %d at another address", f.Pool.Servers[i].Number())
		}
	}
	return moved
}

func (g *Gate) showedHead(server int) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.last.Holding.Has(server)
}

func (f *Follower) advance(ctx context.Context) error {
	head, loaded := f.Index.Head(), f.Spool.Loaded()

	var proof Proof
	if loaded {
		var err error
		if proof, err = f.Look(ctx, f.Pool.All(), 0); err != nil {
			return err
		}
		if !proof.Beyond && proof.Holding != 0 {
			return catalog.Quorum(f.Pool.Quorum(), proof.Silent)
		}
	}

	newest, _, err := f.Log.Newest(ctx)
	if err == nil || errors.Is(err, catalog.ErrKeyReplaced) {
		f.replaced.Store(err != nil)
	}

	switch order := newest.Position().Compare(head.Position()); {
	case err != nil:
		return err
	case order < 0:
		return RolledBack(newest.Head, head)
	case order == 0 && loaded && (proof.Holding != 0 || newest.Hash == head.Hash):
		return nil
	}

	if loaded && newest.Number > head.Number && newest.Continues(head) {
		err := f.Log.Advance(ctx, head, newest.Head, followed{f})

		// With the commits in between gone to gc, only the checkpoint leads on.
		collected := errors.Is(err, cloudio.ErrMissing) && f.Index.Head().Number < newest.Checkpoint.Number
		if !collected && !errors.Is(err, catalog.ErrForked) {
			return errors.Join(err, f.Ledger.Reconcile())
		}
	}
	return f.Reload(ctx, newest)
}

// RolledBack reports servers that offer less than a home has seen.
func RolledBack(found, seen catalog.Head) error {
	return fmt.Errorf("the servers offer commit %d, but this home has seen commit %d: the catalog was rolled back, or a server is away; "+
		"run `fmsrfs fsck --repair` in the writer's home, or recover into a new home to accept the older state", found.Number, seen.Number)
}

// Reload fills the index anew, up to a commit.
func (f *Follower) Reload(ctx context.Context, newest catalog.Commit) error {
	err := f.rebuild(ctx, newest)
	if errors.Is(err, catalog.ErrForked) {
		if newest, err = f.Log.Untangle(ctx, newest); err == nil {
			err = f.rebuild(ctx, newest)
		}
	}
	if err != nil {
		return err
	}

	// The segments that were added meanwhile were never seen to arrive.
	return errors.Join(f.Ledger.Reconcile(), f.Ledger.ImportAll(), f.Ledger.Doubt(f.Pool.All(), false))
}

func (f *Follower) rebuild(ctx context.Context, newest catalog.Commit) error {
	return f.Spool.Reload(newest.Object, func(table catalog.Table) error {
		lost, err := f.Log.Rebuild(ctx, newest, table)
		if err == nil && len(lost) > 0 {
			err = fmt.Errorf("%w of %s; run `fmsrfs fsck --repair` in the writer's home", ErrNoGoodCopy, lost[0])
		}
		return err
	})
}

// followed applies another home's commits.
type followed struct{ *Follower }

func (f followed) Apply(c catalog.Commit) error {
	err := f.Spool.Follow(c)
	for _, batch := range c.Batches {
		if err == nil {
			err = errors.Join(f.Ledger.Import(batch.Added), f.Ledger.Import(batch.Changes))
		}
	}
	return err
}
