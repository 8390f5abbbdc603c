// Package dial turns a server's URL into a Store: it knows the schemes, where
// credentials come from, and the order of the wrappers. It knows nothing of
// archives.
package dial

import (
	"cmp"
	"context"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/flow"
	"github.com/fmsrfs/fmsrfs/internal/base/ranged"
	"github.com/fmsrfs/fmsrfs/internal/servers/past"
	"github.com/fmsrfs/fmsrfs/internal/servers/retention"
)

// defaultConcurrency is how many requests a server gets at once, unless told.
const defaultConcurrency = 32

// Options are one server's settings.
type Options struct {
	// Credentials are by variable name, without the URL's ?env= prefix. They
	// win over the environment.
	Credentials map[string]string

	Bandwidth   int64 // bytes a second; 0 means no limit
	Concurrency int   // 0 means defaultConcurrency
	Meter       *cloudio.Meter

	// Line, if set, is the limit that it shares with other servers.
	Line *flow.Line
	// Lock is how long new objects stay undeletable; 0 for no locks.
	Lock time.Duration
	// Past, if set, makes it a read-only view.
	Past *past.Rule
}

// Connection is a server's Store, with retries, limits and metering.
type Connection struct {
	cloudio.Store

	// URL is the normal form of what was opened.
	URL string

	// Backend is the Store under the wrappers, for what it offers beyond that
	// interface. Its user counts such traffic with Meter.Record.
	Backend cloudio.Store
	Meter   *cloudio.Meter
	Lock    time.Duration
}

// PutNew implements cloudio.ExclusiveStore.
func (c *Connection) PutNew(ctx context.Context, name string, data []byte) error {
	return cloudio.PutNew(ctx, c.Store, name, data)
}

// Open fails only for a malformed URL, and touches no network. A server that is
// down or lacks credentials fails with cloudio.ErrUnreachable when it is used.
func Open(url string, o Options) (*Connection, error) {
	place, err := parse(url)
	if err != nil {
		return nil, err
	}

	store, err := schemes[place.scheme].open(place, newVariables(place, o.Credentials))
	if err != nil {
		store = unusable{url: place.String(), cause: err}
	}

	return Wrap(store, place.String(), o), nil
}

// Wrap puts a backend under the wrappers.
func Wrap(backend cloudio.Store, url string, o Options) *Connection {
	store := retention.Wrap(backend, o.Lock)
	if o.Past != nil {
		backend = past.Of(backend, *o.Past)
		store = backend
	}
	if reader, ok := backend.(ranged.Reader); ok {
		store = gathering{store, reader}
	}
	if o.Line != nil {
		store = paced{store, o.Line}
	}

	// The meter is inside so that it sees every try, and the limit is inside
	// the retries so that a call gives up its slot while it backs off.
	meter := cmp.Or(o.Meter, new(cloudio.Meter))
	limited := cloudio.Limit(meter.Wrap(store), cloudio.Limits{Bandwidth: o.Bandwidth, Concurrency: cmp.Or(o.Concurrency, defaultConcurrency)})

	return &Connection{Store: cloudio.Retry(limited), URL: url, Backend: backend, Meter: meter, Lock: o.Lock}
}

// Do makes a call on the Backend that can be repeated, with a write's retries, and counts its requests.
func (c *Connection) Do(ctx context.Context, call func(context.Context) error) error {
	return cloudio.Retry(c.Meter.Wrap(oneCall{call: call})).Create(ctx)
}

// oneCall passes a call through the wrappers of a Store.
type oneCall struct {
	cloudio.Store
	call func(context.Context) error
}

func (o oneCall) Create(ctx context.Context) error { return o.call(ctx) }
