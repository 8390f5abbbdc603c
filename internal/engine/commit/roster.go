package commit

import (
	"context"
	"errors"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// ChangeRoster commits another roster, with some notes. No upload may be running, and a newcomer's place must have
// been adopted. The new roster's servers take the commit, so it works where too few of the old ones are left.
func (c *Committer) ChangeRoster(ctx context.Context, edit func(*catalog.Roster), notes ...catalog.Change) error {
	if err := c.turn.Take(ctx); err != nil {
		return err
	}
	defer c.turn.Give()

	roster := c.Pool.Roster()
	edit(&roster)
	roster.Extended = true
	c.Pool.SetRoster(roster)

	// No home may learn of a server without its group.
	withGroups := func(number uint64) (Remedy, error) {
		changes, err := c.groupChanges()
		if before := c.HeadRoster().Quorum; err == nil && roster.Quorum < before {
			err = home.QuorumNote(c.Index).Set(home.FormerQuorum{Quorum: before, Until: number})
		}
		return Remedy{Changes: append(changes, notes...)}, err
	}
	err := c.afterLast(ctx, c.Urgent, func() error { return c.pass(ctx, c.Urgent, c.Index.Head().Checkpoint, withGroups, c.Spool.Pass) })

	// A commit that is sealed stands, even if it has yet to be sent.
	if c.unsent != nil {
		c.Pool.SetRoster(c.unsent.RosterOr(c.Identity().Shape))
	} else {
		c.Pool.SetRoster(c.HeadRoster())
	}
	return errors.Join(err, c.SaveRoster())
}

// SentQuorum returns how many servers a recover needs now.
func (g *Gate) SentQuorum() (int, error) {
	former, err := home.QuorumNote(g.Index).Get()
	if g.Sent().Number >= former.Until {
		former.Quorum = 0
	}
	return max(g.Pool.Quorum(), former.Quorum), err
}

// SaveRoster brings the home in line with the pool's roster. After a kill, the next Open does.
func (g *Gate) SaveRoster() error {
	roster := g.Pool.Roster()
	if err := g.EditIdentity(func(id *home.Identity) { id.SetRoster(roster) }); err != nil || g.Home == "" {
		return err
	}

	own, err := config.Load(g.Home.Config())
	if err != nil {
		return err
	}

	// What the user has edited since the home was opened stays.
	settings, err := config.Following(own.Servers, g.Pool.URLsByNumber(), g.Identity().Follows())
	if err != nil {
		return err
	}
	if known := len(own.Servers); known < roster.Last {
		copy(settings[known:], g.Pool.Settings()[known:])
	}
	if g.Identity().Follows() {
		settings = settings[:roster.Last]
	}
	return config.SetServers(g.Home.Config(), settings)
}

// followRoster gives a follower the head's servers, and reports whether they are others.
func (f *Follower) followRoster(ctx context.Context) (changed bool, err error) {
	head, before := f.Index.Head(), f.Pool.Roster()
	roster := f.HeadRoster()
	if head.Number == 0 || roster.Equal(before) {
		return false, nil
	}

	var newcomers segment.ServerSet
	for _, i := range roster.Members().Indexes() {
		if roster.Number(i) == before.Number(i) {
			continue
		}

		place, err := f.Pool.Newcomer(i, roster.Number(i), config.Server{URL: head.Servers[i]})
		if err != nil {
			f.Logger.WithError(err).Warnf("this home cannot use the new server %d", roster.Number(i))
			place, _ = f.Pool.Newcomer(i, roster.Number(i), config.Server{}) // without an address nothing can fail
		}

		place.Adopt()
		place.Close()
		newcomers = newcomers.With(i)
	}

	f.Pool.SetRoster(roster)
	f.Pool.Dismiss()
	for _, i := range newcomers.Indexes() {
		f.Pool.Servers[i].Probe(ctx, 0)
	}
	return newcomers != 0 || roster.Members() != before.Members(), errors.Join(f.Ledger.Forget(newcomers), f.SaveRoster())
}
