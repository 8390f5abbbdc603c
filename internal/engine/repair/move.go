package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/agent"
	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/engine/evidence"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
)

// moving is the filling of some servers' new places. The old places stay the servers
// until the new ones are whole.
type moving struct {
	*work
	servers segment.ServerSet
	places  map[int]*servers.Place

	// there has the new places, and both reads the old ones first and writes to the new.
	there, both *segment.Cluster
	// stranded counts the lost segments of which an old place could not be read.
	stranded atomic.Int64
	copied   atomic.Int64
}

func (w *work) move(ctx context.Context, places map[int]*servers.Place, set segment.ServerSet, force bool) error {
	m := &moving{work: w, servers: set, places: places}

	// Only what is the archive's own moves. A merge that could not be committed has made it that too.
	if set&w.readable() != 0 {
		failure := w.MergeForks(ctx)
		if err := m.checkForks(force); err != nil && failure != nil {
			return fmt.Errorf("%w: %w; first replace only the servers that are gone, or give the fork up with --force", err, failure)
		}
	}

	there, both := w.Pool.Stores(), w.Pool.Stores()
	for _, server := range set.Indexes() {
		there[server] = places[server].Store()
		both[server] = oldAndNew{Store: places[server].Store(), old: w.Pool.Servers[server]}
	}
	m.there, m.both = w.Cluster.On(there), w.Cluster.On(both)

	defer func() { w.segments += m.copied.Load() }()
	before := w.Index.Head().Hash
	if err := m.fill(ctx, nil); err != nil {
		return err
	}

	// What was uploaded meanwhile went to the old places.
	resume, err := w.Uploads.Stop(ctx)
	if err != nil {
		return err
	}
	err = w.Hold(ctx, func(catalog.Object) error {
		if w.Index.Head().Hash != before {
			if err := m.catchUp(ctx); err != nil {
				return err
			}
		}
		if lost := m.stranded.Load(); lost > 0 && !force {
			return errkind.Errorf(segment.ErrLost, "no server was moved, because %s cannot be rebuilt without the old place: %v; "+
				"bring that back, or give it up with --force", units.Count(lost, "segment"), w.Pool.Trouble(set&^w.readable()))
		}
		return m.switchOver(ctx, force)
	})
	resume()
	if err != nil {
		return err
	}
	return m.announce(ctx)
}

// checkForks refuses to leave an old place that may be the last to have a fork.
func (m *moving) checkForks(force bool) error {
	forks, err := m.Forks()
	if err == nil && len(forks) > 0 && m.servers&m.readable() != 0 && !force {
		return errors.New("no server was moved, because the log is forked")
	}
	return err
}

// readable returns the servers whose shards can be asked for.
func (w *work) readable() segment.ServerSet {
	return w.Ledger.Where(w.Pool.Usable(), func(_ int, facts ledger.Server) bool { return facts.ReadRefusal == "" })
}

// fill gives the new places their shard of each segment, except where has says that they have it.
func (m *moving) fill(ctx context.Context, has func(segment.Record, int) bool) error {
	m.stranded.Store(0)

	err := m.eachSegment(ctx, evidence.Scope{}, "move", func(record segment.Record, start func(func() error), _ func()) error {
		m.mu.Lock()
		failure := m.failure
		m.mu.Unlock()

		if failure == nil {
			start(func() error { return m.fillSegment(ctx, record, has) })
		}
		return failure
	})
	return cmp.Or(err, m.failure)
}

func (m *moving) catchUp(ctx context.Context) error {
	listings := make(map[int]evidence.Listing)

	for _, server := range m.servers.Indexes() {
		var err error
		if listings[server], err = evidence.List(ctx, m.places[server].Store(), segment.Dir); err != nil {
			return err
		}
	}
	return m.fill(ctx, func(record segment.Record, server int) bool {
		return listings[server].Has(record, server)
	})
}

func (m *moving) fillSegment(ctx context.Context, record segment.Record, has func(segment.Record, int) bool) error {
	var (
		bad, unread segment.ServerSet
		met         segment.Report
	)

	for _, server := range (m.servers & record.Holders()).Indexes() {
		if has != nil && has(record, server) {
			continue
		}

		// The new place may be a partial copy, or an earlier attempt's.
		if err := m.there.VerifyShard(ctx, record, server); err == nil {
			continue
		} else if !catalog.IsBad(err) {
			return err
		}

		if !m.Pool.Usable().Has(server) {
			bad, unread = bad.With(server), unread.With(server)
			continue
		}

		switch err := m.Cluster.CopyShard(ctx, record, server, m.places[server].Store(), false); {
		case err == nil:
		case errors.Is(err, segment.ErrNotStored) || ctx.Err() != nil:
			return err
		case catalog.IsBad(err):
			bad = bad.With(server)
			met.Note(server, err)
		default:
			bad, unread = bad.With(server), unread.With(server)
		}
	}

	if bad != 0 {
		if err := m.Examiner.Note(ctx, record, met, false); err != nil {
			return err
		}
	}
	if err := m.copyOlder(ctx, record); err != nil {
		return err
	}

	if bad == 0 {
		if has == nil && m.servers&record.Holders() != 0 {
			m.copied.Add(1)
		}
		return nil
	}
	return m.rebuildThere(ctx, record, bad, unread&^record.Missing)
}

// copyOlder takes along the older shards of a segment that may need them.
func (m *moving) copyOlder(ctx context.Context, record segment.Record) error {
	if m.Examiner.CanLeanOn(record.ID) {
		return nil
	}

	for _, server := range (m.servers & m.readable()).Indexes() {
		if err := m.Cluster.CopyOlder(ctx, record, server, m.places[server].Store()); err != nil {
			return err
		}
	}
	return nil
}

func (m *moving) rebuildThere(ctx context.Context, record segment.Record, bad, unread segment.ServerSet) error {
	next, err := m.rebuild(ctx, m.both, record, bad, unread)
	if err != nil {
		return err
	}

	known := m.Ledger.Brief(record.ID)
	absent := known.Absent
	if !next.SameShards(record) {
		if err := m.stage(rebuilt{record, next}); err != nil {
			return err
		}
	} else if unread&^absent|unread&known.Bridge.Holders != 0 {
		m.stranded.Add(1) // the segment is beyond the code's reach
	}

	// Whatever is left moves as it is. Even a rebuilt shard counts only once it is committed.
	for _, server := range (bad &^ unread &^ absent).Indexes() {
		if err := m.Cluster.CopyShard(ctx, record, server, m.places[server].Store(), true); !catalog.IsBad(err) && err != nil {
			return err
		}
	}
	return nil
}

// switchOver gives the new places the catalog, and makes them the servers.
func (m *moving) switchOver(ctx context.Context, force bool) error {
	for _, server := range m.servers.Indexes() {
		if err := m.Log.CopyTo(ctx, m.places[server].Store(), m.Comparison(0)); err != nil {
			return fmt.Errorf("%s: %w", m.places[server], err)
		}
	}

	// Hours may have passed since the home was last proved current.
	if _, err := m.Look(ctx, m.Pool.Usable(), 0); err != nil {
		return err
	}
	if err := m.checkForks(force); err != nil {
		return err
	}

	former := m.Pool.URLs()
	if err := m.Ledger.Edit(m.servers, func(server int, facts *ledger.Server) { *facts = facts.Leaving(former[server]) }); err != nil {
		return err
	}

	for _, server := range m.servers.Indexes() {
		place := m.places[server]
		if err := place.Enlist(ctx); err != nil {
			return err
		}

		m.touched = m.touched.With(server)
		if err := config.SetServerURL(m.Home.Config(), m.Pool.Servers[server].Number(), place.URL()); err != nil {
			return fmt.Errorf("put the new URL of server %d in %s yourself: %w", m.Pool.Servers[server].Number(), m.Home.Config(), err)
		}
	}
	return m.Ledger.Edit(m.servers, func(_ int, facts *ledger.Server) {
		*facts = ledger.Server{RepairedBy: facts.RepairedBy, Former: facts.Former}
	})
}

// announce commits the new addresses and the staged records, and tells the old places.
func (m *moving) announce(ctx context.Context) error {
	if err := m.Pass(ctx, commit.Nothing); err != nil {
		return err
	}

	err := m.Hold(ctx, func(head catalog.Object) error {
		for _, server := range m.servers.Indexes() {
			m.places[server].Farewell(ctx, m.farewell(ctx, head))

			// Earlier moves may have been interrupted.
			if places := m.Ledger.Server(server).FormerPlaces(); len(places) > 1 {
				m.tell(ctx, server, places[:len(places)-1], head)
			}
		}
		return m.forgetFormer(ctx, m.servers)
	})
	if err == nil {
		err = m.Uploads.ClearWay(ctx)
	}
	if err != nil {
		return err
	}

	round := firstRound
	err = m.Spool.EachSegment(segment.ID{}, func(record segment.Record) error {
		if b, found := m.stagedFor(record); found && b.servers()&^m.servers == 0 && m.isPresent(ctx, b) {
			m.rebuilt = append(m.rebuilt, b)
		}
		if len(m.rebuilt) < round {
			return ctx.Err()
		}

		round = min(4*round, maxRound)
		return m.settle(ctx)
	})
	if err != nil {
		return err
	}
	return m.settle(ctx)
}

// Announce is the committer's, and also tells the old places of a move that was interrupted.
// Whoever recovered from those would otherwise get the archive as it was before.
func (r *Repairer) Announce(ctx context.Context) error {
	untold := r.Ledger.Where(r.Pool.All(), func(_ int, facts ledger.Server) bool { return facts.Former != "" })
	if err := r.Committer.Announce(ctx); err != nil || untold == 0 {
		return err
	}

	return r.Hold(ctx, func(head catalog.Object) error {
		if r.Sent().Hash != head.Hash() {
			return nil
		}

		for _, i := range untold.Indexes() {
			r.tell(ctx, i, r.Ledger.Server(i).FormerPlaces(), head)
		}
		return r.forgetFormer(ctx, untold)
	})
}

// tell leaves the farewell at a server's former places.
func (r *Repairer) tell(ctx context.Context, server int, places []string, head catalog.Object) {
	for _, place := range places {
		if place != r.Pool.Servers[server].URL() {
			r.Pool.Servers[server].FarewellAt(ctx, place, r.farewell(ctx, head))
		}
	}
}

// Farewell tells servers that have just been removed where the archive has gone.
func (r *Repairer) Farewell(ctx context.Context, removed segment.ServerSet) error {
	return r.Hold(ctx, func(head catalog.Object) error {
		for _, i := range removed.Indexes() {
			r.Pool.Servers[i].Farewell(ctx, r.farewell(ctx, head))
		}
		return nil
	})
}

// farewell is what an old place is left. A former writer looks for the claims, and a recover
// for the commit with the new addresses.
func (r *Repairer) farewell(ctx context.Context, head catalog.Object) []catalog.Object {
	return append(r.Log.Claims(ctx, r.Comparison(r.Pool.All())), head)
}

func (r *Repairer) forgetFormer(ctx context.Context, told segment.ServerSet) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return r.Ledger.Edit(told, func(_ int, facts *ledger.Server) { facts.Former = "" })
}

func (m *moving) isPresent(ctx context.Context, b rebuilt) bool {
	_, present := m.staged(ctx, m.Cluster, b.old, b.servers())
	return present
}

// oldAndNew is a new place whose reads go to the old one first.
type oldAndNew struct {
	cloudio.Store
	old *servers.Server
}

func (s oldAndNew) Get(ctx context.Context, name string, offset int64, buf []byte) (int, error) {
	if s.old.Condition().Usable() {
		if n, err := s.old.Get(ctx, name, offset, buf); err == nil || errors.Is(err, cloudio.ErrCorrupt) {
			return n, err
		}
	}
	return s.Store.Get(ctx, name, offset, buf)
}

// Agent implements agent.Provider, so that a new place's agent can combine the helpers' chunks.
func (s oldAndNew) Agent() *agent.Client {
	if provider, ok := s.Store.(agent.Provider); ok && !s.old.Condition().Usable() {
		return provider.Agent()
	}
	return s.old.Agent()
}
