package evidence

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
)

const (
	// A comparison reads about this much of the newest commits from an unproven server.
	catalogBudget = 1 << 20

	// glancePatience bounds each step of a Glance.
	glancePatience = 3 * time.Second
)

// Comparer proves that servers hold what the catalog says, or finds what they lack.
type Comparer struct {
	Parts
	// Listed is about how many segments a routine comparison looks for; 0 is the usual number.
	Listed int
}

// Unproven returns the servers that have not been compared at their present address, or
// have failed to show the head since.
func (p Parts) Unproven() segment.ServerSet {
	urls := p.Pool.URLs()
	return p.Ledger.Where(p.Pool.All(), func(server int, facts ledger.Server) bool {
		return facts.Compared == "" || facts.Compared != urls[server]
	})
}

// Survey asks some servers how the log stands, and compares the unproven ones with the
// catalog. With routine it also looks over the others' listings. It returns the servers
// that answered.
func (c Comparer) Survey(ctx context.Context, among segment.ServerSet, routine bool) (segment.ServerSet, error) {
	if err := c.Ledger.Doubt(c.Pool.All()&^c.Pool.Usable(), false); err != nil {
		return 0, err
	}

	proof, err := c.Look(ctx, among, c.Unproven())
	if err != nil {
		return 0, err
	}
	if err := c.noteWitnesses(ctx, among, proof); err != nil {
		return 0, err
	}
	return proof.Witnesses, c.compare(ctx, proof.Witnesses, routine)
}

// noteWitnesses records why a server that shows its descriptor is no witness.
func (c Comparer) noteWitnesses(ctx context.Context, among segment.ServerSet, proof commit.Proof) error {
	return c.noteRefusals(c.answering(ctx, among&^proof.Witnesses), proof.Silent)
}

func (c Comparer) noteRefusals(servers segment.ServerSet, causes []error) error {
	return c.Ledger.Edit(servers, func(server int, facts *ledger.Server) {
		facts.ReadRefusal, facts.Compared = cmp.Or(facts.ReadRefusal, causes[server].Error()), ""
	})
}

// RequireAll fails unless this home is the writer, and every server shows by its listing
// too that the head is the newest.
func (c Comparer) RequireAll(ctx context.Context) (commit.Proof, error) {
	if err := c.Spool.Refusal(); err != nil {
		return commit.Proof{}, err
	}

	c.Pool.Retry()
	_, usable := c.Pool.Probe(ctx)

	proof, err := c.Look(ctx, c.Pool.All(), usable)
	if err == nil && proof.Witnesses != c.Pool.All() {
		err = fmt.Errorf("nothing was changed, because this needs every server: %w; bring it back or repair it first", catalog.InOneLine(proof.Silent))
	}
	return proof, err
}

// Glance is a Survey for a user who waits: it gives each step a few seconds. It returns
// what the servers answered, which for a slow one is not what the pool knows.
func (c Comparer) Glance(ctx context.Context) ([]servers.Condition, error) {
	probing, cancel := context.WithTimeout(ctx, glancePatience)
	defer cancel()

	answers, usable := c.Pool.Probe(probing)
	_ = c.CatchUp(probing) // the commit that is judged is then just older

	surveying, cancel := context.WithTimeout(ctx, glancePatience)
	defer cancel()

	_, err := c.Survey(surveying, usable, false)
	if surveying.Err() != nil {
		return answers, ctx.Err()
	}
	return answers, err
}

func (c Comparer) compare(ctx context.Context, witnesses segment.ServerSet, routine bool) error {
	began, urls := c.Ledger.Doubts(), c.Pool.URLs()
	unproven := c.Unproven() & witnesses

	looked := unproven
	if routine {
		looked = witnesses
	} else if unproven|c.Ledger.WithGaps(witnesses) == 0 {
		return nil
	}

	var (
		group        errgroup.Group
		uncompared   segment.ServerSet
		shardsFailed = make([]error, len(urls))
	)
	group.Go(func() error {
		found, err := c.CompareCatalog(ctx, witnesses, catalogBudget*int64(min(unproven, 1)), true)
		uncompared = found.Unreachable
		return err
	})
	group.Go(func() error { return c.compareShards(ctx, looked, unproven, shardsFailed) })
	if err := cmp.Or(group.Wait(), ctx.Err()); err != nil {
		return err
	}

	var failed segment.ServerSet
	for _, server := range witnesses.Indexes() {
		if uncompared.Has(server) {
			shardsFailed[server] = cmp.Or(shardsFailed[server], errors.New("its copy of the catalog cannot be read"))
		}
		if shardsFailed[server] != nil {
			failed = failed.With(server)
		}
	}
	if err := errors.Join(c.Ledger.Doubt(failed, false), c.noteRefusals(c.answering(ctx, failed), shardsFailed)); err != nil {
		return err
	}

	disks := make([]string, len(urls))
	for _, server := range (looked &^ failed).Indexes() {
		disks[server] = servers.DiskOf(urls[server])
	}
	return c.Ledger.Vouch(looked&^failed, began, func(server int, facts *ledger.Server) {
		facts.Compared, facts.Disk = urls[server], disks[server]
		facts.ReadRefusal, facts.Refused = "", segment.ID{}
	})
}

// CompareCatalog compares some servers' copies of the catalog, reading about budget
// bytes, and records which have gaps. Those that had altered an object are read whole.
func (c Comparer) CompareCatalog(ctx context.Context, among segment.ServerSet, budget int64, sizesOnly bool) (catalog.Copies, error) {
	// The other servers show which objects there should be.
	began, comparison, log := c.Ledger.Doubts(), c.Comparison(among), c.LogAmong(among|c.Pool.Usable()&^c.Unproven())
	if among == 0 {
		return catalog.Copies{}, nil
	}

	comparison.Budget, comparison.SizesOnly = budget, sizesOnly
	found, err := log.Compare(ctx, comparison)
	if err != nil {
		return found, err
	}

	// A commit that was lost everywhere leaves a hole, just where this home would look for news.
	if found.Ahead != 0 && !c.Identity().Follows() {
		if _, err := c.Look(ctx, among, found.Ahead); err != nil {
			return found, err
		}
	}

	altered := c.Ledger.Where(among, func(_ int, facts ledger.Server) bool { return facts.Altered })
	if altered != 0 && budget != math.MaxInt64 {
		comparison.Servers, comparison.Budget, comparison.SizesOnly = altered, math.MaxInt64, false
		again, err := log.Compare(ctx, comparison)
		if err != nil {
			return found, err
		}

		for i := range found.Faults {
			found.Faults[i].Servers &^= altered
		}
		found.Faults, found.Twins = append(found.Faults, again.Faults...), append(found.Twins, again.Twins...)
		found.Unreachable |= again.Unreachable
	}

	// A gc in the meantime may rightly have deleted what was looked for.
	if found.Faulty() != 0 {
		c.CatchUpOrWarn(ctx)
	}
	if now := c.Sent(); now.Hash != comparison.Head.Hash && (now.Checkpoint != comparison.Head.Checkpoint || c.Identity().Follows()) {
		return c.CompareCatalog(ctx, among, budget, sizesOnly)
	}
	return found, c.noteCopies(ctx, among, began, found)
}

func (c Comparer) noteCopies(ctx context.Context, among segment.ServerSet, began ledger.Doubts, found catalog.Copies) error {
	c.AddForks(found.Twins)
	if err := c.noteKey(ctx, found.Key); err != nil {
		return err
	}

	var altered segment.ServerSet
	for _, fault := range found.Faults {
		altered |= fault.Altered
	}

	faulty := c.answering(ctx, found.Faulty())
	return errors.Join(
		c.Ledger.Edit(faulty, func(server int, facts *ledger.Server) {
			facts.Catalog, facts.Altered = true, facts.Altered || altered.Has(server)
		}),
		c.Ledger.Doubt(found.Faulty()&^faulty, false),
		c.Ledger.Vouch(among&^found.Faulty()&^found.Unreachable, began, func(_ int, facts *ledger.Server) {
			facts.Catalog, facts.Altered = false, false
		}))
}

// noteKey remembers the wrapped key, since nothing else says that there should be one.
func (c Comparer) noteKey(ctx context.Context, key catalog.KeyCopies) error {
	known, err := c.Ledger.Key()
	if err != nil || c.Identity().Follows() {
		return err
	}

	// A rotation ends the passphrase.
	stored := known
	if c.Keys().IsFormerKeyName(known.Name) {
		known = ledger.Key{}
	}

	now := ledger.Key{Name: max(known.Name, key.Newest.Name), Lost: known.Lost, Displaced: known.Displaced}
	if now.Name != known.Name {
		now.Displaced = cmp.Or(known.Displaced, known.Name)
	}
	if now.Name == key.Newest.Name && (now.Name != "" || key.Greatest == "") {
		now.Lost = false
	} else if key.Sure {
		_, err := c.Log.Get(ctx, cmp.Or(now.Name, key.Greatest)) // a listing can lag
		now.Lost = catalog.IsBad(err)
	}

	if now == stored {
		return nil
	}
	return c.Ledger.SetKey(now)
}
