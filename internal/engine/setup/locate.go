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

	if r.pins() {
		r.askAll(ctx, new(catalog.NewKeys(r.master)))
	}

	numbered, err := r.number(candidates)
	if err != nil {
		return err
	}
	if own, err := home.ReadKey(r.home.Key()); err == nil && own != r.master && !r.replacesTrial {
		return fmt.Errorf("%s holds the key of another archive; give another --home", r.home)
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
		if !slices.ContainsFunc(known, func(s config.Server) bool { return dial.Overlap(s.URL, url) }) {
			candidates = append(candidates, &candidate{setting: config.Server{URL: url}})
		}
	}
	for _, setting := range known {
		candidates = append(candidates, &candidate{setting: setting})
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

// number returns the servers in order, with no URL for those not found yet.
func (r *recovery) number(candidates []*candidate) (numbered []config.Server, err error) {
	keys := catalog.NewKeys(r.master)
	found := 0
	var doubtful []*candidate

	for _, c := range candidates {
		if c.err != nil {
			continue
		}

		var d catalog.Descriptor
		if d, c.err = keys.OpenDescriptor(c.descriptor); errors.Is(c.err, cloudio.ErrCorrupt) {
			doubtful = append(doubtful, c)
		} else if errors.Is(c.err, catalog.ErrUnsupported) {
			return nil, fmt.Errorf("%s: %w", c.setting.URL, c.err)
		}
		if c.err != nil {
			continue
		}

		if numbered == nil {
			r.shape, numbered = d.Shape, make([]config.Server, d.Servers)
		}
		if numbered[d.Server-1].URL == "" {
			numbered[d.Server-1] = c.setting
			found++
		}
	}

	// A damaged descriptor may still show a free number. If not, the log's list of
	// servers places it.
	for _, c := range doubtful {
		if d, err := catalog.PeekDescriptor(c.descriptor); err == nil && d.Server <= len(numbered) && numbered[d.Server-1].URL == "" {
			numbered[d.Server-1] = c.setting
		}
	}

	if found == 0 {
		return nil, noDescriptor(candidates)
	}
	if found+len(doubtful) < r.shape.Need {
		return nil, errors.Join(fmt.Errorf("found %d of the archive's %d servers, and %d are needed; give more URLs",
			found, r.shape.Servers, r.shape.Need), troubleOf(candidates))
	}

	if listed := len(r.settings.Servers); r.home.HoldsArchive() && !r.replacesTrial && !r.configDamaged && listed != len(numbered) {
		if !r.options.Force {
			return nil, fmt.Errorf("%s lists %d servers, and the archive has %d; correct it, give another --home, "+
				"or list the archive's own with `fmsrfs recover --force URL...`", r.home.Config(), listed, len(numbered))
		}
		r.configDamaged, r.settings.Servers = true, nil
	}
	for i, setting := range r.settings.Servers {
		if numbered[i].URL == "" {
			numbered[i] = setting
		}
	}
	return numbered, nil
}

func noDescriptor(candidates []*candidate) error {
	for _, c := range candidates {
		if _, err := catalog.PeekDescriptor(c.descriptor); errors.Is(err, catalog.ErrUnsupported) {
			return fmt.Errorf("%s: %w", c.setting.URL, err)
		}
	}
	for _, c := range candidates {
		if errors.Is(c.err, catalog.ErrOtherArchive) {
			return errkind.Errorf(errkind.ErrWrongKey, "wrong key: it does not open the archive at %s; give that archive's own recovery key", c.setting.URL)
		}
	}
	return fmt.Errorf("found no intact descriptor: %w; give more URLs", troubleOf(candidates))
}
