// Package commit owns the order of the log. Its Gate proves that this home's head is
// the newest that the servers show, and stands before every write and deletion. Its
// Committer extends the log, and its Follower keeps up with another home's.
package commit

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/sched"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
)

// proofLife is how long a proof admits writes. Those only add new objects or restore
// known ones. A commit and a deletion each take a proof of their own.
const proofLife = 10 * time.Second

// The reasons why a home does not write.
var (
	ErrFollower = errkind.New(
		"this home is read-only: it follows the archive; run `fmsrfs recover` without --read-only to take over writing",
		errkind.ErrReadOnly, syscall.EROFS)
	ErrPinned = errkind.New(
		"this home is read-only: it shows the archive as it was; `fmsrfs get` copies the files out",
		errkind.ErrReadOnly, syscall.EROFS)
	ErrSuperseded = errkind.New(
		"this home is read-only: another home has taken over writing, or has written more than this one knows; "+
			"what was not uploaded is still here; "+health.TakeOverAgain.Text+" `fmsrfs "+health.TakeOverAgain.Command+"`"+
			"; if the other home is not yours, you need `recover --at` instead, as status explains",
		errkind.ErrReadOnly, syscall.EROFS)
)

// Parts are what this package works on.
type Parts struct {
	*servers.Remote
	*home.State
	Ledger *ledger.Ledger
	Logger logrus.FieldLogger
}

// Proof is what the servers showed at one moment.
type Proof struct {
	// Witnesses answered every question, and showed nothing newer. Holding are those of
	// them that have the head.
	Witnesses, Holding segment.ServerSet
	// Silent has, by index, why a server is no witness.
	Silent []error

	// Beyond means that a later commit may exist. For a writer that is one which is
	// damaged everywhere, or one that its takeover passed over.
	Beyond bool

	ending catalog.Ending
}

// Gate is safe for concurrent use.
type Gate struct {
	Parts
	// Tolerant is for a takeover that has just searched the log. Whatever lies beyond its
	// head is then a fork, and no commit that it has missed.
	Tolerant bool

	rotation atomic.Pointer[home.Rotation] // nil unless one is unfinished
	replaced atomic.Bool                   // a follower has met the notice of a rotation
	rekeying sync.RWMutex                  // held to finish it; no request is made under it

	admitting sched.Turn // one look at a time on behalf of writes

	mu     sync.Mutex // guards the fields below
	sent   uint64     // the last commit that the servers have taken
	ending catalog.Ending
	ended  catalog.Hash // the commit that ending is of
	last   Proof
	lastAt time.Time
	forks  map[catalog.Hash]catalog.Commit
}

// NewGate puts a gate before the servers.
func NewGate(parts Parts) (*Gate, error) {
	g := &Gate{Parts: parts, admitting: sched.NewTurn(), forks: make(map[catalog.Hash]catalog.Commit)}
	g.Pool.Guard(g.admit)
	g.Pool.Account(books{g.State})
	g.rotation.Store(g.Rotation)

	var err error
	g.sent, err = home.SentNote(g.Index).Get()
	return g, errors.Join(err, g.loadForks())
}

// Sent returns the newest commit that the servers should have. It is the index's head,
// or the one before while the head is on its way.
func (g *Gate) Sent() catalog.Head {
	g.mu.Lock()
	defer g.mu.Unlock()

	head := g.Index.Head()
	if !g.Identity().Follows() && g.sent < head.Number {
		head.Number, head.Hash = head.Number-1, head.Parent
	}
	return head
}

// Comparison returns what some servers' copies of the catalog must be compared with.
func (g *Gate) Comparison(among segment.ServerSet) catalog.Comparison {
	head := g.Sent()
	key, _ := g.Ledger.Key() // without it, the listings decide

	return catalog.Comparison{
		Head: head, Epoch: max(g.Identity().Writer.Epoch, head.Position().Writer.Epoch), Servers: among, Writer: g.Identity().Writer, Key: key.Name,
		Descends: func(from catalog.Head) bool {
			descends, err := g.Index.Descends(from)
			return descends || err != nil
		},
	}
}

// Superseded reports whether this home has stopped being the writer.
func (g *Gate) Superseded() bool { return errors.Is(g.Spool.Refusal(), ErrSuperseded) }

// Look asks some servers how the log stands, the thorough ones by their listings too.
// It fails with ErrSuperseded if another home has gone on. A server that does not show
// the head is unproven from then on, before any write to it can hide that.
func (g *Gate) Look(ctx context.Context, among, thorough segment.ServerSet) (Proof, error) {
	for {
		head := g.Sent()
		proof, err := g.question(ctx, head, among, thorough)
		if err != nil {
			return proof, err
		}

		// After a commit in the meantime, gc may rightly have deleted what was asked for.
		if g.Sent().Hash == head.Hash {
			return proof, g.accept(head, proof, among)
		}
	}
}

func (g *Gate) question(ctx context.Context, head catalog.Head, among, thorough segment.ServerSet) (Proof, error) {
	if g.Superseded() {
		return Proof{}, ErrSuperseded
	}

	g.rekeying.RLock()
	from, log, rotations := g.standpoint(head), g.LogAmong(among), g.Keys().Rotations()
	g.rekeying.RUnlock()

	testimonies := make([]catalog.Testimony, segment.MaxServers)
	silent := catalog.Each(among|g.Pool.All(), func(i int) (err error) {
		testimonies[i], err = log.Testify(ctx, i, from, thorough.Has(i))

		// An unplugged disk lacks the head too, and is no witness to anything.
		if err == nil && !testimonies[i].HoldsHead && !g.Pool.Servers[i].Probe(ctx, 0).Usable() {
			err = g.Pool.Trouble(segment.ServerSet(0).With(i))
		}
		return err
	})

	g.rekeying.RLock()
	defer g.rekeying.RUnlock()

	// After a rotation the head is another, so Look asks again.
	if err := ctx.Err(); err != nil || g.Keys().Rotations() != rotations {
		return Proof{}, err
	}

	proof := Proof{Silent: silent}
	err := g.weigh(head, testimonies[:len(silent)], &proof)
	return proof, err
}

func (g *Gate) standpoint(head catalog.Head) catalog.Standpoint {
	at := head.Position()
	from := catalog.Standpoint{Head: at, Hash: head.Hash, Writer: cmp.Or(g.Identity().Writer, at.Writer)}

	if r := g.rotation.Load(); r != nil {
		first, _ := catalog.ParseCommitName(r.Commit.Name)
		from.Successor = first.Writer
	}

	// While a commit is on its way, another home may have its name or the next.
	for number := at.Number + 1; number <= g.Index.Head().Number+1; number++ {
		from.Next = append(from.Next, catalog.Position{Writer: from.Writer, Number: number})
	}
	if at.Writer != from.Writer {
		from.Next = append(from.Next, catalog.Position{Writer: at.Writer, Number: at.Number + 1}, catalog.Position{Writer: at.Writer, Number: at.Number + 2})
	}

	g.mu.Lock()
	defer g.mu.Unlock()
	if g.ended == head.Hash {
		from.Ending = g.ending
	}
	return from
}

// accept keeps a proof for the writes that follow.
func (g *Gate) accept(head catalog.Head, proof Proof, among segment.ServerSet) error {
	if !g.Identity().Follows() || !proof.Beyond {
		if err := errors.Join(g.Ledger.Doubt(among&^proof.Witnesses, false), g.Ledger.Doubt(proof.Witnesses&^proof.Holding, true)); err != nil {
			return err
		}
	}

	g.mu.Lock()
	defer g.mu.Unlock()
	if proof.ending != (catalog.Ending{}) {
		g.ending, g.ended = proof.ending, head.Hash
	}
	g.last, g.lastAt = proof, time.Now()
	return nil
}

// admit lets a write through to a server that has lately shown nothing newer.
func (g *Gate) admit(ctx context.Context, server int) error {
	if g.Identity().Follows() {
		return ErrFollower
	}
	if g.Superseded() {
		return ErrSuperseded
	}
	if g.admits(server) {
		return nil
	}

	if err := g.admitting.Take(ctx); err != nil {
		return err
	}
	defer g.admitting.Give()
	if g.admits(server) {
		return nil
	}

	proof, err := g.Look(ctx, g.Pool.All(), 0)
	if err != nil {
		return err
	} else if server >= len(proof.Silent) {
		return catalog.ErrVacant
	}
	return proof.Silent[server]
}

func (g *Gate) admits(server int) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.last.Witnesses.Has(server) && time.Since(g.lastAt) < proofLife
}

func (g *Gate) supersede(displaced bool) error {
	g.Spool.Refuse(ErrSuperseded)

	if err := g.EditIdentity(func(id *home.Identity) { id.Superseded, id.Displaced = true, displaced }); err != nil {
		return errors.Join(ErrSuperseded, err)
	}

	g.Logger.Error("another home has taken over writing, so this one is read-only from now on")
	return ErrSuperseded
}
