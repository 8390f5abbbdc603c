package servers

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/agent"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
)

// Wrapper puts something between a server, numbered from 1, and its backend.
type Wrapper func(number int, store cloudio.Store) cloudio.Store

// link is a connection to a place.
type link struct {
	url        string
	store      cloudio.Store
	agent      *agent.Client // nil for a thin server
	auditToken string
}

// Pool is the servers of one archive.
type Pool struct {
	Servers []*Server

	keys  catalog.Keys
	shape catalog.Shape
	wrap  Wrapper

	ctx     context.Context // of probes, which outlive whoever started them
	stop    context.CancelFunc
	changes chan struct{}

	newer atomic.Pointer[error] // set once any server has shown a later release's descriptor
}

// Open connects to the servers without waiting for any. One without a URL counts
// as unreachable. wrap may be nil.
func Open(keys catalog.Keys, shape catalog.Shape, settings []config.Server, wrap Wrapper) (*Pool, error) {
	if len(settings) != shape.Servers {
		return nil, fmt.Errorf("the archive has %d servers but %s lists %d; list each one, in order",
			shape.Servers, config.FileName, len(settings))
	}

	p := &Pool{keys: keys, shape: shape, wrap: wrap, changes: make(chan struct{}, 1)}
	p.ctx, p.stop = context.WithCancel(context.Background())

	for i, setting := range settings {
		s := &Server{pool: p, number: i + 1, probed: Condition{State: OK}}

		var err error
		if s.link, err = s.connect(setting); err != nil {
			return nil, errors.Join(fmt.Errorf("server %d: %w", s.number, err), p.Close())
		}
		p.Servers = append(p.Servers, s)
	}
	return p, nil
}

func (s *Server) connect(setting config.Server) (link, error) {
	if setting.URL == "" {
		return link{store: nowhere{}}, nil
	}

	connection, err := dial.Open(setting.URL, dial.Options{
		Credentials: setting.Credentials, Bandwidth: setting.Bandwidth, Concurrency: setting.Concurrency, Meter: &s.meter,
	})
	if err != nil {
		return link{}, err
	}

	l := link{url: connection.URL, store: connection, agent: connection.Agent()}
	if l.agent != nil {
		l.auditToken = agent.ReadOnlyToken(dial.Variable(setting.URL, setting.Credentials, agent.TokenVariable))
	}
	if s.pool.wrap != nil {
		l.store = s.pool.wrap(s.number, connection)
	}
	return l, nil
}

// identify confirms that a descriptor is that of the numbered server.
func (p *Pool) identify(descriptor catalog.Object, number int) error {
	d, err := p.keys.OpenDescriptor(descriptor)
	if errors.Is(err, catalog.ErrUnsupported) {
		p.newer.Store(&err)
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

// Witnesses returns the servers as the catalog must see them. That a blank one
// lacks a commit is no evidence that the commit was never made.
func (p *Pool) Witnesses() []cloudio.Store {
	stores := make([]cloudio.Store, len(p.Servers))
	for i, s := range p.Servers {
		stores[i] = witness{s}
	}
	return stores
}

// URLs returns the servers' addresses.
func (p *Pool) URLs() []string {
	urls := make([]string, len(p.Servers))
	for i, s := range p.Servers {
		urls[i] = s.URL()
	}
	return urls
}

// Usage returns the traffic with all servers so far.
func (p *Pool) Usage() cloudio.Usage {
	var total cloudio.Meter
	for _, s := range p.Servers {
		total.Add(s.Usage())
	}
	return total.Usage()
}

// All returns the set of all servers.
func (p *Pool) All() segment.ServerSet { return 1<<len(p.Servers) - 1 }

// Probe reads all descriptors now, and returns the conditions and the servers
// that are usable.
func (p *Pool) Probe(ctx context.Context) (conditions []Condition, usable segment.ServerSet) {
	conditions = make([]Condition, len(p.Servers))

	var group sync.WaitGroup
	for i, s := range p.Servers {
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

// Retry ends the pauses after failed writes, because a user is waiting.
func (p *Pool) Retry() {
	for _, s := range p.Servers {
		s.mu.Lock()
		s.writeAgain = time.Time{}
		s.mu.Unlock()
	}
}

// Forgive forgets the failed writes of servers that turn out to lack nothing, as
// when only the answer was lost.
func (p *Pool) Forgive(set segment.ServerSet) {
	for _, i := range set.Indexes() {
		p.Servers[i].noteWrite(nil)
	}
}

// Writable fails, saying which servers and why, unless enough of them would take
// a write. It saves coding a segment in vain.
func (p *Pool) Writable(ctx context.Context) error {
	errs := make([]error, len(p.Servers))

	var group sync.WaitGroup
	for i, s := range p.Servers {
		group.Go(func() { _, errs[i] = s.writable(ctx) })
	}
	group.Wait()

	return catalog.Quorum(p.shape.Need+1, errs)
}

// Trouble says in one line what is wrong with some servers.
func (p *Pool) Trouble(set segment.ServerSet) error {
	var errs []error
	for _, i := range set.Indexes() {
		known := p.Servers[i].Condition()
		if known.Usable() {
			known = Condition{Unreachable, "a request failed"}
		}
		errs = append(errs, p.Servers[i].refusal(known))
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

// nowhere is a server whose address is not known yet.
type nowhere struct{}

const errNowhere = refusal("its address is not known")

func (nowhere) Create(context.Context) error                                   { return errNowhere }
func (nowhere) Put(context.Context, string, []byte) error                      { return errNowhere }
func (nowhere) Get(context.Context, string, int64, []byte) (int, error)        { return 0, errNowhere }
func (nowhere) List(context.Context, string, func(cloudio.Object) error) error { return errNowhere }
func (nowhere) Delete(context.Context, string) error                           { return errNowhere }
func (nowhere) Close() error                                                   { return nil }
