package setup

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/servers"
)

// findHead finds the newest commit. Each commit lists all servers, and those may
// know a newer one.
func (r *recovery) findHead(ctx context.Context) error {
	given := slices.Clone(r.settings.Servers)

	for {
		found, unreadable, err := r.search(ctx)
		if err != nil {
			return err
		}

		roster, listed := r.head.RosterOr(r.shape), r.settings.Servers
		if found.Position().Compare(r.newest) > 0 {
			r.head, r.newest, r.unreadable = found, found.Position(), unreadable
			roster, listed = r.head.RosterOr(r.shape), r.placesOf(ctx, given)
		}

		same := slices.EqualFunc(listed, r.settings.Servers, func(a, b config.Server) bool { return a.URL == b.URL })
		if same && roster.Equal(r.roster) {
			return r.checkListed()
		}

		// Of the servers that an old commit lists, one may be all that is left to lead on.
		if r.roster = roster; !same && roster.Extended {
			r.roster.Quorum = 1
		}
		if err := r.reconnect(listed); err != nil {
			return err
		}
	}
}

func (r *recovery) search(ctx context.Context) (found catalog.Commit, unreadable string, err error) {
	r.Pool.Probe(ctx) // so that servers that are down cost no more waiting
	if err := r.Pool.Supported(); err != nil {
		return found, "", err
	}

	found, unreadable, err = r.Log.Newest(ctx)
	switch replaced := errors.Is(err, catalog.ErrKeyReplaced); {
	case (replaced || r.Pool.KeyReplaced()) && (found.Number == 0 || (err != nil && !replaced)):
		err = r.replaced()
	case (replaced || r.Pool.KeyReplaced()) && r.options.Force:
		r.defiant = true
		return found, "", nil
	case replaced || r.Pool.KeyReplaced():
		err = fmt.Errorf("%w; if that opens nothing, go on from commit %d with this one and --force", r.replaced(), found.Number)
	case err == nil && !r.options.Force && r.Log.Abandoned(ctx, found.Head):
		err = errkind.Errorf(errkind.ErrWrongKey, "wrong key: %v; give that with --key-file, or if the takeover was not yours, this one with --force", catalog.ErrAbandoned)
	case err == nil || errors.Is(err, catalog.ErrUnsupported):
	case len(r.forgone) > 0:
		err = fmt.Errorf("%s moved away from the given address, and newer files may be at the new one: %w; try again later, "+
			"or go on from the old place with --read-only or --force", units.Numbered("server", r.forgone), err)
	default:
		err = fmt.Errorf("%w; give more of the archive's servers, or try again later", err)
	}
	return found, unreadable, err
}

var errReplaced = errkind.Errorf(errkind.ErrWrongKey, "wrong key: `key rotate` has replaced it; give the new one with --key-file")

// replaced names the servers that an old address has led to, since the new key opens nothing there.
func (r *recovery) replaced() error {
	if r.head.Number == 0 {
		return errReplaced
	}
	return fmt.Errorf("%w, and these servers: %s", errReplaced, strings.Join(slices.DeleteFunc(slices.Clone(r.head.Servers), func(url string) bool { return url == "" }), " "))
}

// checkListed refuses a config.toml that was written for other servers.
func (r *recovery) checkListed() error {
	if r.listed == r.roster.Last || r.listed < 0 || r.roster.Extended {
		return nil
	}

	if r.configDamaged = true; !r.options.Force {
		return fmt.Errorf("%s lists %d servers, and the archive has %d; correct it, give another --home, "+
			"or list the archive's own with `fmsrfs recover --force URL...`", r.home.Config(), r.listed, r.roster.Last)
	}
	return nil
}

// placesOf returns the servers as the head has them. A given address wins, since this
// machine may know a disk by another path, or be meant to use a copy. It gives way if the
// log shows that the server has left that very place.
func (r *recovery) placesOf(ctx context.Context, given []config.Server) []config.Server {
	urls := r.head.URLs()
	listed := make([]config.Server, len(urls))
	copy(listed, given)
	r.warnings, r.forgone = nil, nil

	for i, url := range urls {
		switch {
		case url == "" && r.head.Roster.Extended:
			listed[i] = config.Server{}
		case listed[i].URL == url:
		case listed[i].URL == "":
			listed[i].URL = url
		case !r.isRetired(ctx, i, listed[i]):
		case r.isServer(ctx, i, url):
			r.warnings = append(r.warnings, fmt.Sprintf("server %d has moved from %s to %s, which is used instead", i+1, listed[i].URL, url))
			listed[i] = listed[i].At(url)
		case !r.options.ReadOnly && !r.options.Force:
			// A writer on the old place would take what only the new one has for lost.
			r.warnings = append(r.warnings, fmt.Sprintf("server %d has moved from %s to %s, which does not answer", i+1, listed[i].URL, url))
			listed[i], r.forgone = listed[i].At(url), append(r.forgone, i+1)
		default:
			r.warnings = append(r.warnings, fmt.Sprintf("server %d has moved from %s to %s, which does not answer; "+
				"newer files may be there, so recover again with that address if you can", i+1, listed[i].URL, url))
		}
	}
	return listed
}

// isRetired reports whether one of the last commits has a place as that server.
func (r *recovery) isRetired(ctx context.Context, server int, place config.Server) bool {
	c := &candidate{setting: place}
	if c.ask(ctx, r.hooks.Dial); c.store == nil {
		return false
	}
	defer c.store.Close()

	names := func(commit catalog.Commit) bool {
		return server < len(commit.URLs()) && commit.URLs()[server] == place.URL
	}

	// A place that lacks the head gives way on any sign of a move, since the new one may be down.
	url := r.head.URLs()[server]
	hasMoved := func() bool {
		own, known := r.ownCommit()
		return names(own) || (!known && r.keepsSettings()) || r.Log.AnyRecent(ctx, names) || r.isServer(ctx, server, url)
	}
	if c.err != nil {
		return slices.ContainsFunc(r.asked, func(c *candidate) bool { return c.setting.URL == url }) || hasMoved()
	}

	// It may have been left before a rotation.
	log := catalog.NewLog(r.keys, []cloudio.Store{c.store}, 1)
	if log.AnyRecent(ctx, names) || slices.ContainsFunc(r.keys.Former, func(former catalog.Keys) bool { return log.Under(former).AnyRecent(ctx, names) }) {
		return true
	}

	// Its commits may be damaged.
	_, err := log.Commit(ctx, r.head.Position())
	return err != nil && hasMoved()
}

// ownCommit returns the last commit that the home has made or seen.
func (r *recovery) ownCommit() (commit catalog.Commit, known bool) {
	saved, _, _ := local.LastCommit(r.disk) // what cannot be read does not open
	if commit, err := r.keys.OpenOwnCommit(saved.Object); err == nil {
		return commit, true
	}
	return catalog.Commit{}, false
}

func (r *recovery) isServer(ctx context.Context, server int, url string) bool {
	c := &candidate{setting: config.Server{URL: url}}
	if c.ask(ctx, r.hooks.Dial); c.store == nil {
		return false
	}
	defer c.store.Close()

	d, err := r.keys.OpenDescriptor(c.descriptor)
	return c.err == nil && err == nil && d.Server == server+1
}

func (r *recovery) reconnect(settings []config.Server) error {
	connected, err := servers.Connect(r.keys, r.shape, r.roster, settings[:r.roster.Last], r.dialer())
	if err != nil {
		return err
	}

	if r.Remote != nil {
		_ = r.Pool.Close() // only connections are left to lose
	}
	connected.Pool.Pinned = r.pins()
	r.Remote, r.settings.Servers = connected, settings
	return nil
}

// reconnectAlike is for settings that have changed, though no address has.
func (r *recovery) reconnectAlike(ctx context.Context) error {
	if err := r.reconnect(r.settings.Servers); err != nil {
		return err
	}

	r.Pool.Probe(ctx)
	return nil
}

func (r *recovery) dialer() servers.Dialer {
	if r.pins() {
		return r.hooks.Dial.Pinned(r.keys, r.head.Position(), nil)
	}
	return r.hooks.Dial
}
