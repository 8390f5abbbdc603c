package setup

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/home/keyfile"
	"github.com/fmsrfs/fmsrfs/internal/servers"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
	"github.com/fmsrfs/fmsrfs/internal/servers/past"
)

const askTimeout = 15 * time.Second

// candidate is a place that Recover was pointed to.
type candidate struct {
	setting    config.Server
	connection *dial.Connection
	store      cloudio.Store
	descriptor catalog.Object
	err        error
}

// findServers gets the key, and learns from the descriptors which server each
// URL is.
func (r *recovery) findServers(ctx context.Context) error {
	candidates, err := r.candidates()
	if err != nil {
		return err
	}

	r.asked = candidates
	r.askAll(ctx, nil)

	if !slices.ContainsFunc(candidates, func(c *candidate) bool { return c.err == nil }) {
		return fmt.Errorf("found no archive: %w; check the URLs", troubleOf(candidates))
	}
	if err := r.findKey(ctx, candidates); err != nil {
		return err
	}

	if r.findFormerKeys(ctx); r.pins() {
		r.askAll(ctx, &r.keys)
	}

	numbered, err := r.number(ctx, candidates)
	if err != nil {
		return err
	}
	if own, err := home.ReadKey(r.home.Key()); err == nil && !slices.Contains(r.keys.Masters(), own) && !r.replacesTrial {
		return fmt.Errorf("%s holds the key of another archive, or a later one of this; give another --home", r.home)
	}
	if r.pins() { // the connections depend on the head
		r.settings.Servers = numbered
		return nil
	}
	return r.reconnect(numbered)
}

// askAll reads the descriptors. In a recovery of the past, keys tell which version of each is meant.
func (r *recovery) askAll(ctx context.Context, keys *catalog.Keys) {
	var asking sync.WaitGroup
	for _, c := range r.asked {
		asking.Go(func() {
			if c.connect(r.hooks.Dial); c.connection != nil && r.pins() {
				c.store = cloudio.Retry(c.view(past.Rule{Keys: keys}))
			}
			c.readDescriptor(ctx)
		})
	}
	asking.Wait()
}

// candidates returns the given URLs, and after them those of the home's config.
func (r *recovery) candidates() (candidates []*candidate, err error) {
	r.settings = config.Default()
	if r.home.HoldsArchive() && !r.replacesTrial {
		switch settings, err := config.Load(r.home.Config()); {
		case err == nil:
			r.settings = settings
		case len(r.options.URLs) == 0 || !r.options.Force:
			return nil, fmt.Errorf("%w; correct it, or start from the default settings with `fmsrfs recover --force URL...`", err)
		default:
			r.configDamaged = true
		}
	}

	urls, err := servers.DistinctURLs(r.options.URLs)
	if err != nil {
		return nil, err
	}

	known := r.settings.Servers
	for _, url := range urls {
		if !slices.ContainsFunc(known, func(s config.Server) bool { return s.URL != config.Removed && dial.Overlap(s.URL, url) }) {
			candidates = append(candidates, &candidate{setting: config.Server{URL: url}})
		}
	}
	for i, setting := range known {
		if setting.URL == config.Removed {
			known[i] = config.Server{}
		} else {
			candidates = append(candidates, &candidate{setting: setting})
		}
	}

	if len(candidates) == 0 {
		return nil, errkind.Invalidf("give the URLs of the archive's servers, in any order")
	}
	return candidates, nil
}

func (c *candidate) ask(ctx context.Context, dialer servers.Dialer) {
	c.connect(dialer)
	c.readDescriptor(ctx)
}

func (c *candidate) connect(dialer servers.Dialer) {
	if c.connection != nil {
		return
	}
	if c.connection, c.err = dialer.Dial(0, c.setting.URL, dial.Options{Credentials: c.setting.Credentials}); c.err == nil {
		c.store = c.connection
	}
}

func (c *candidate) readDescriptor(ctx context.Context) {
	if c.store == nil {
		return
	}

	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()

	if c.descriptor, c.err = catalog.FetchDescriptor(ctx, c.store); errors.Is(c.err, cloudio.ErrMissing) {
		c.err = errors.New("it is blank")
	}
}

func troubleOf(candidates []*candidate) error {
	var errs []error
	for _, c := range candidates {
		if c.err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", c.setting.URL, c.err))
		}
	}
	return catalog.InOneLine(errs)
}

func (r *recovery) findKey(ctx context.Context, candidates []*candidate) (err error) {
	o := r.options

	switch {
	case o.KeyFile != "":
		r.master, err = home.ReadKey(o.KeyFile)
		return err
	case o.Passphrase == "" && home.Present(r.home.Key()) && !r.holdsTrialKey():
		r.master, err = home.ReadKey(r.home.Key())
		return err
	case o.Passphrase == "":
		return errkind.ErrNeedKey
	}

	var stores []cloudio.Store
	for _, c := range candidates {
		if c.err == nil && r.pins() {
			stores = append(stores, c.allKeys(ctx)...)
		} else if c.err == nil {
			stores = append(stores, c.store)
		}
	}

	r.master, err = catalog.UnwrapKey(ctx, stores, keyfile.NormalizePassphrase(o.Passphrase))
	if errors.Is(err, catalog.ErrWrongPassphrase) || errors.Is(err, catalog.ErrNoPassphrase) {
		return errkind.Errorf(errkind.ErrWrongKey, "%v; the recovery key works instead, with --key-file", err)
	}
	return err
}
