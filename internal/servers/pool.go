package servers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/agent"
	"github.com/fmsrfs/fmsrfs/internal/base/flow"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
	"github.com/fmsrfs/fmsrfs/internal/servers/past"
)

// Dialer connects to a server, numbered from 1, or with 0 to a place of unknown number.
// Tests put faults or whole simulated servers behind it.
type Dialer func(number int, url string, o dial.Options) (*dial.Connection, error)

// Dial connects in the usual way if d is nil.
func (d Dialer) Dial(number int, url string, o dial.Options) (*dial.Connection, error) {
	if d == nil {
		return dial.Open(url, o)
	}
	return d(number, url, o)
}

// With returns a Dialer that changes the options of each connection.
func (d Dialer) With(change func(*dial.Options)) Dialer {
	return func(number int, url string, o dial.Options) (*dial.Connection, error) {
		change(&o)
		return d.Dial(number, url, o)
	}
}

// Pinned returns a Dialer whose connections show the servers as they were at a commit. recordOf may be nil.
func (d Dialer) Pinned(keys catalog.Keys, head catalog.Position, recordOf func(segment.ID) (segment.Record, error)) Dialer {
	rule := past.Rule{Keys: &keys, Shows: past.Until(head), ShardSize: func(id segment.ID) int64 {
		if recordOf != nil {
			if record, err := recordOf(id); err == nil {
				return record.ShardSize()
			}
		}
		return 0
	}}
	return d.With(func(o *dial.Options) { o.Past = &rule })
}

// Within returns a Dialer whose connections share a limit.
func (d Dialer) Within(limit config.Bandwidth) Dialer {
	if limit.IsZero() {
		return d
	}

	line := flow.NewLine(limit.At)
	return d.With(func(o *dial.Options) { o.Line = line })
}

// Gate is asked before each write to a server and each deletion there.
type Gate func(ctx context.Context, server int) error

// link is a connection to a place.
type link struct {
	number     int
	setting    config.Server
	url        string
	store      cloudio.Store
	connection *dial.Connection // nil for a server without an address
	agent      *agent.Client    // nil for a thin server
	auditToken string
}

// Pool is the servers of one archive.
type Pool struct {
	// Servers is by index. The roster says which of them there are.
	Servers [segment.MaxServers]*Server

	// These are set before the first use. A Pinned pool reads the past, so a later key is nothing to it.
	// To a Defiant one, that key is not the archive's.
	Pinned, Defiant bool

	keys   atomic.Pointer[catalog.Keys]
	roster atomic.Pointer[catalog.Roster]
	shape  catalog.Shape // as the archive was founded
	books  Books
	dialer Dialer
	gate   Gate

	ctx     context.Context // of probes, which outlive whoever started them
	stop    context.CancelFunc
	changes chan struct{}

	line flow.Pulse // of the large transfers to all servers, which may fill the line

	upgraded atomic.Bool
	newer    atomic.Pointer[error] // set once any server has shown a later release's descriptor
}

// Open connects to the servers without waiting for any. Their settings are by number, from 1.
// One without a URL counts as unreachable.
func Open(keys catalog.Keys, shape catalog.Shape, roster catalog.Roster, settings []config.Server, dialer Dialer) (*Pool, error) {
	if len(settings) != roster.Last {
		return nil, fmt.Errorf("the archive has had %d servers but %s lists %d; list each one, in order, or run `fmsrfs recover --force URL...`; "+
			"only the commands under `fmsrfs server` add and remove one", roster.Last, config.FileName, len(settings))
	}

	p := &Pool{shape: shape, dialer: dialer, changes: make(chan struct{}, 1)}
	p.ctx, p.stop = context.WithCancel(context.Background())
	p.keys.Store(&keys)
	p.roster.Store(&roster)

	for i := range p.Servers {
		p.Servers[i] = &Server{pool: p, index: i, link: vacant(), probed: Condition{State: OK}}
	}

	for i, s := range p.Members() {
		number := roster.Number(i)

		l, err := s.connect(number, settings[number-1])
		if err != nil {
			return nil, errors.Join(fmt.Errorf("%s: server %d: %w", config.FileName, number, err), p.Close())
		}
		s.link = l
		s.number.Store(int64(number))
	}
	return p, nil
}

func (s *Server) connect(number int, setting config.Server) (link, error) {
	if setting.URL == "" {
		return link{number: number, store: nowhere{refusal("its address is not known")}}, nil
	}

	connection, err := s.pool.dialer.Dial(number, setting.URL, dial.Options{
		Credentials: setting.Credentials, Bandwidth: setting.Bandwidth, Concurrency: setting.Concurrency, Lock: setting.Lock, Meter: &s.meter,
	})
	if err != nil {
		return link{}, err
	}

	l := link{number: number, setting: setting, url: connection.URL, store: connection, connection: connection, agent: connection.Agent()}
	if l.agent != nil {
		l.auditToken = agent.ReadOnlyToken(dial.Variable(setting.URL, setting.Credentials, agent.TokenVariable))
	}

	return l, nil
}

// identify confirms that a descriptor is that of the numbered server.
func (p *Pool) identify(descriptor catalog.Object, number int) error {
	d, err := p.Keys().OpenDescriptor(descriptor)
	if errors.Is(err, catalog.ErrUnsupported) {
		p.newer.Store(&err)
	}
	if errors.Is(err, catalog.ErrKeyReplaced) && p.Pinned {
		err = nil
	}
	if err == nil && d.Upgraded {
		p.upgraded.Store(true)
	}
	if err == nil && d.Server != number {
		return fmt.Errorf("holds server %d of this archive; correct its URL", d.Server)
	}
	return err
}

// Supported fails if a later release has taken the archive over. One server's word
// is enough: it is signed, and the others may be serving a stale descriptor.
func (p *Pool) Supported() error {
	if err := p.newer.Load(); err != nil {
		return refusal((*err).Error())
	}
	return nil
}

// KeyReplaced reports whether a descriptor names a later key, and too few name this one. A former key can
// sign such a descriptor.
func (p *Pool) KeyReplaced() bool {
	rotations := p.Keys().Rotations()
	current := p.where(func(s *Server) bool {
		return rotations > 0 && s.Condition().State == OK && s.Condition().edition.Key == rotations
	})
	return !p.Defiant && p.where(func(s *Server) bool { return s.Condition().LaterKey }) != 0 && current.Len() <= p.Quorum()
}

// Guard puts a gate before all writes. It must be called before the first.
func (p *Pool) Guard(gate Gate) { p.gate = gate }

// Changes signals that a server's condition may have changed.
func (p *Pool) Changes() <-chan struct{} { return p.changes }

func (p *Pool) changed() {
	select {
	case p.changes <- struct{}{}:
	default:
	}
}

// Stores returns the servers as Stores.
func (p *Pool) Stores() []cloudio.Store {
	stores := make([]cloudio.Store, len(p.Servers))
	for i, s := range p.Servers {
		stores[i] = s
	}
	return stores
}

// Witnesses returns some of the servers as the catalog must see them; the others
// count as unreachable. That a blank one lacks a commit is no evidence that the commit
// was never made.
func (p *Pool) Witnesses(among segment.ServerSet) []cloudio.Store {
	stores := make([]cloudio.Store, len(p.Servers))
	for i, s := range p.Servers {
		if stores[i] = (witness{s}); !among.Has(i) {
			stores[i] = unasked(s)
		}
	}
	return stores
}

// Usage returns the traffic with all servers so far.
func (p *Pool) Usage() cloudio.Usage {
	var total cloudio.Meter
	for _, s := range p.Servers {
		total.Add(s.Usage())
	}
	return total.Usage()
}

// Probe reads all descriptors now, and returns the conditions by index, and the servers
// that are usable.
func (p *Pool) Probe(ctx context.Context) (conditions []Condition, usable segment.ServerSet) {
	conditions = make([]Condition, len(p.Servers))

	var group sync.WaitGroup
	for i, s := range p.Members() {
		group.Go(func() { conditions[i] = s.Probe(ctx, 0) })
	}
	group.Wait()

	for i, condition := range conditions {
		if condition.Usable() {
			usable = usable.With(i)
		}
	}
	return conditions, usable
}

// Usable returns the servers that answered when they were last asked.
func (p *Pool) Usable() segment.ServerSet {
	return p.where(func(s *Server) bool { return s.Condition().Usable() })
}

// Blank returns the servers that held no archive when they were last asked.
func (p *Pool) Blank() segment.ServerSet {
	return p.where(func(s *Server) bool { return s.Condition().State == Blank })
}

// Void returns the indexes that hold nothing: the blank servers, and those without a server.
func (p *Pool) Void() segment.ServerSet { return p.Blank() | ^p.All() }

// Full returns the servers that have refused a write for lack of room.
func (p *Pool) Full() segment.ServerSet {
	return p.where(func(s *Server) bool { return errors.Is(s.WriteFailure(), cloudio.ErrFull) })
}

func (p *Pool) where(holds func(*Server) bool) (set segment.ServerSet) {
	for i, s := range p.Members() {
		if holds(s) {
			set = set.With(i)
		}
	}
	return set
}

// Retry ends the pauses after failed writes, because a user is waiting.
func (p *Pool) Retry() {
	for _, s := range p.Servers {
		s.endPause()
	}
}

// Writable fails, saying which servers and why, unless enough of them would take
// a segment and its commit. It saves coding one in vain.
func (p *Pool) Writable(ctx context.Context) error {
	roster := p.Roster()
	return catalog.Quorum(roster.Layout.Need+1, catalog.Each(roster.Staying(), func(i int) error { return p.Servers[i].Writable(ctx) }))
}

// Trouble says in one line what is wrong with some servers.
func (p *Pool) Trouble(set segment.ServerSet) error {
	var errs []error
	for _, i := range set.Indexes() {
		server := p.Servers[i]
		if known := server.Condition(); !known.Usable() {
			errs = append(errs, server.refusal(known))
		} else {
			errs = append(errs, fmt.Errorf("server %d: %w", server.Number(), cmp.Or(server.WriteFailure(), errors.New("a request failed"))))
		}
	}
	return catalog.InOneLine(errs)
}

// Close closes all connections.
func (p *Pool) Close() (err error) {
	p.stop()
	for _, s := range p.Servers {
		err = errors.Join(err, s.Close())
	}
	return err
}

// nowhere is a server that is not asked.
type nowhere struct{ why error }

func (n nowhere) Create(context.Context) error                                   { return n.why }
func (n nowhere) Put(context.Context, string, []byte) error                      { return n.why }
func (n nowhere) Get(context.Context, string, int64, []byte) (int, error)        { return 0, n.why }
func (n nowhere) List(context.Context, string, func(cloudio.Object) error) error { return n.why }
func (n nowhere) Delete(context.Context, string) error                           { return n.why }
func (nowhere) Close() error                                                     { return nil }

// unasked is a server that is left out of something.
func unasked(s *Server) cloudio.Store {
	if s.Number() == 0 {
		return s
	}
	return nowhere{refusal(fmt.Sprintf("server %d does not answer", s.Number()))}
}
