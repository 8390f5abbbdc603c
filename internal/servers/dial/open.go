// Package dial turns a server's URL into a Store: it knows the schemes, where
// credentials come from, and the order of the wrappers. It knows nothing of
// archives.
package dial

import (
	"cmp"
	"context"

	"github.com/fmsrfs/fmsrfs/cloudio"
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

	// The meter is innermost so that it sees every try, and the limit is inside
	// the retries so that a call gives up its slot while it backs off.
	meter := cmp.Or(o.Meter, new(cloudio.Meter))
	limited := cloudio.Limit(meter.Wrap(store), cloudio.Limits{Bandwidth: o.Bandwidth, Concurrency: cmp.Or(o.Concurrency, defaultConcurrency)})

	return &Connection{Store: cloudio.Retry(limited), URL: place.String(), Backend: store, Meter: meter}, nil
}
