package setup

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// findFormerKeys completes the keys. Only a commit tells whether a key has replaced others.
func (r *recovery) findFormerKeys(ctx context.Context) {
	r.keys = catalog.NewKeys(r.master)

	isFirst := func(c *candidate) bool {
		_, err := r.keys.OpenDescriptor(c.descriptor)
		return c.err == nil && (err == nil || errors.Is(err, catalog.ErrKeyReplaced))
	}
	if !slices.ContainsFunc(r.asked, isFirst) {
		r.keys, _ = r.keys.With(r.peek(ctx).Roster) // a key that signs a commit opens its roster
	}
}

// peek returns the newest commit that any of the given places has, or none.
func (r *recovery) peek(ctx context.Context) catalog.Commit {
	var stores []cloudio.Store
	for _, c := range r.asked {
		if c.err == nil && len(stores) < segment.MaxServers {
			stores = append(stores, c.store)
		}
	}

	head, _, _ := catalog.NewLog(r.keys, stores, 1).Newest(ctx)
	return head
}

// number returns the servers by number, with no URL for those not found yet, and sets the roster to search with.
func (r *recovery) number(ctx context.Context, candidates []*candidate) (numbered []config.Server, err error) {
	var (
		found, last int
		rostered    bool
		doubtful    []*candidate
	)

	enter := func(number int, setting config.Server) bool {
		if numbered = append(numbered, make([]config.Server, max(number-len(numbered), 0))...); numbered[number-1].URL != "" {
			return false
		}
		numbered[number-1] = setting
		return true
	}

	for _, c := range candidates {
		if c.err != nil {
			continue
		}

		switch d, err := r.keys.OpenDescriptor(c.descriptor); {
		case errors.Is(err, cloudio.ErrCorrupt):
			doubtful = append(doubtful, c)
		case errors.Is(err, catalog.ErrUnsupported):
			return nil, fmt.Errorf("%s: %w", c.setting.URL, err)
		case err != nil && !errors.Is(err, catalog.ErrKeyReplaced): // the search decides about that
			c.err = err
		default:
			if r.shape, rostered = d.Shape, rostered || d.Rostered; enter(d.Server, c.setting) {
				found++
			}
		}
	}

	if found == 0 {
		for _, c := range doubtful {
			c.err = cloudio.ErrCorrupt
		}
		return nil, noDescriptor(candidates)
	}

	// Servers that replace nothing keep their first descriptors.
	if !rostered && found+len(doubtful) < r.shape.Need && !r.peek(ctx).Roster.Extended {
		return nil, errors.Join(fmt.Errorf("found %d of the archive's %d servers, and %d are needed; give more URLs",
			found, r.shape.Servers, r.shape.Need), troubleOf(candidates))
	}

	scouts := rostered || found+len(doubtful) < r.shape.Need
	if last = r.shape.Servers; scouts {
		last = catalog.MaxNumber
	}

	// A damaged descriptor may still show a free number. If not, the log's list of
	// servers places it.
	for _, c := range doubtful {
		if d, err := catalog.PeekDescriptor(c.descriptor); err == nil && d.Server <= last {
			enter(d.Server, c.setting)
		}
	}

	r.listed = -1
	if r.home.HoldsArchive() && !r.replacesTrial && !r.configDamaged {
		r.listed = len(r.settings.Servers)
	}

	// A table at a place that a descriptor has put elsewhere is out of step, and so are those after it.
	for i, setting := range r.settings.Servers {
		if at := slices.IndexFunc(numbered, func(s config.Server) bool { return s.URL == setting.URL }); setting.URL != "" && at >= 0 && at != i {
			break
		}
		enter(i+1, setting)
	}
	enter(r.shape.Servers, config.Server{})

	if r.roster = r.shape.Plain(); scouts {
		r.roster = catalog.Scouting(config.URLs(numbered), r.shape)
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
		d, _ := catalog.PeekDescriptor(c.descriptor)
		switch {
		case errors.Is(c.err, catalog.ErrOtherArchive) && d.Key > 0:
			return errkind.Errorf(errkind.ErrWrongKey, "wrong key: it does not open the archive at %s, whose key has been replaced %s; give the newest",
				c.setting.URL, units.Count(d.Key, "time"))
		case errors.Is(c.err, catalog.ErrOtherArchive) && d.Rostered:
			return errkind.Errorf(errkind.ErrWrongKey, "wrong key: it does not open the archive at %s; give that archive's own recovery key, "+
				"or if that server was removed before a rotation, the key of that time, which names the others", c.setting.URL)
		case errors.Is(c.err, catalog.ErrOtherArchive):
			return errkind.Errorf(errkind.ErrWrongKey, "wrong key: it does not open the archive at %s; give that archive's own recovery key", c.setting.URL)
		}
	}
	return fmt.Errorf("found no intact descriptor: %w; give more URLs", troubleOf(candidates))
}
