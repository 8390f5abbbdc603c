package reshape

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/locks"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
)

// Add makes empty places servers, with the next numbers. It gives them the catalog, and moves no data.
func (r *Reshaper) Add(ctx context.Context, settings []config.Server) (added segment.ServerSet, err error) {
	if err := r.Spool.Refusal(); err != nil {
		return 0, err
	}

	settings, added, err = r.vetSettings(settings)
	if err != nil {
		return 0, err
	}

	places, err := r.placesOf(settings)
	for _, place := range places {
		defer place.Close()
	}
	if err != nil {
		return 0, err
	}

	if _, err := r.prove(ctx); err != nil {
		return 0, err
	}

	if len(places) > 0 {
		if err := r.join(ctx, places); err != nil {
			return 0, err
		}
	}
	for server := range places {
		added = added.With(server)
	}

	return added, errkind.First(
		func() error { return r.ResumeUrgently(ctx) },
		func() error { return r.complete(ctx, added) },
		func() error { return r.intend(func(i *intent) { i.Joining = nil }) })
}

// vetSettings normalises the URLs, and sets apart the servers that an interrupted Add has already added.
func (r *Reshaper) vetSettings(settings []config.Server) (fresh []config.Server, joined segment.ServerSet, err error) {
	if len(settings) == 0 {
		return nil, 0, errkind.Invalidf("give the URL of each new server")
	}

	var urls []string
	for _, setting := range settings {
		urls = append(urls, setting.URL)
	}
	if urls, err = servers.DistinctURLs(urls); err != nil {
		return nil, 0, err
	}

	for i, setting := range settings {
		setting.URL, setting.Group = urls[i], config.GroupName(setting.Group)

		switch other := r.serverAt(setting.URL); {
		case other >= 0 && slices.Contains(r.intent().Joining, setting.URL) && r.Pool.Servers[other].URL() == setting.URL:
			if setting.Lock != r.Pool.Servers[other].Setting().Lock {
				r.Logger.Warnf("%s was added without its lock; set that in %s", setting.URL, config.FileName)
			}
			joined = joined.With(other)
			continue
		case other >= 0:
			return nil, 0, errkind.Invalidf("%s is the place of server %d, or one lies inside the other; give each server a place of its own",
				setting.URL, r.Pool.Servers[other].Number())
		}

		if err := cmp.Or(r.Home.CheckServer(setting.URL), vetSetting(setting)); err != nil {
			return nil, 0, err
		}
		fresh = append(fresh, setting)
	}
	return fresh, joined, nil
}

// serverAt returns the index of the server whose place overlaps an address, or -1.
func (r *Reshaper) serverAt(url string) int {
	present := r.Pool.URLs()
	return slices.IndexFunc(present[:], func(other string) bool { return other != "" && dial.Overlap(other, url) })
}

func vetSetting(s config.Server) error {
	switch {
	case !config.ValidCapacity(s.Capacity):
		return errkind.Invalidf("the capacity %s", config.CapacityAdvice)
	case len(s.Group) > config.MaxGroupName:
		return errkind.Invalidf("the group's name %s", config.GroupAdvice)
	case !config.ValidLock(s.Lock):
		return errkind.Invalidf("the lock %s", config.LockAdvice)
	case s.Lock != 0 && !config.CanLock(s.URL):
		return errkind.Invalidf("%s cannot be locked, since it is no s3:// server", s.URL)
	default:
		return nil
	}
}

// placesOf connects to the newcomers, and returns them by their indexes.
func (r *Reshaper) placesOf(settings []config.Server) (map[int]*servers.Place, error) {
	places, roster := make(map[int]*servers.Place), r.Pool.Roster()

	for _, setting := range settings {
		next, server, ok := roster.WithNewcomer()
		if !ok {
			return places, errkind.Invalidf("an archive can have %d servers at a time, and %d in its life", segment.MaxServers, catalog.MaxNumber)
		}

		place, err := r.Pool.Newcomer(server, next.Last, setting)
		if err != nil {
			return places, err
		}
		places[server], roster = place, next
	}
	return places, nil
}

func (r *Reshaper) join(ctx context.Context, places map[int]*servers.Place) error {
	if err := r.try(ctx, places); err != nil {
		return fmt.Errorf("nothing was changed: %w", err)
	}

	copyCatalog := func() error {
		for _, place := range places {
			if err := r.Log.CopyTo(ctx, place.Store(), r.Comparison(0)); err != nil {
				return fmt.Errorf("%s: %w", place, err)
			}
		}
		return nil
	}

	// Most of it is copied while uploads go on.
	if err := copyCatalog(); err != nil {
		return err
	}

	defer r.Pool.Dismiss()
	return r.whileStopped(ctx, func() error {
		return errkind.First(copyCatalog, func() error { return r.enlist(ctx, places) }, func() error { return r.admit(ctx, places) })
	})
}

// admit commits the newcomers together with their locks, which a new writer would otherwise go without.
func (r *Reshaper) admit(ctx context.Context, places map[int]*servers.Place) error {
	roster := r.Pool.Roster()

	var noted []time.Duration
	if err := r.Spool.View(func(rows local.Rows) error { noted = locks.Noted(rows, roster.Last); return nil }); err != nil {
		return err
	}
	for range places {
		var server int
		roster, server, _ = roster.WithNewcomer() // placesOf has done the same
		noted = append(noted, places[server].Setting().Lock)
	}

	var notes []catalog.Change
	if slices.Max(noted[len(noted)-len(places):]) > 0 {
		notes = append(notes, locks.Note(noted))
	}
	return r.ChangeRoster(ctx, func(old *catalog.Roster) { *old = roster }, notes...)
}

func (r *Reshaper) try(ctx context.Context, places map[int]*servers.Place) error {
	var urls []string

	for _, server := range slices.Sorted(maps.Keys(places)) {
		place := places[server]
		taken, err := place.Taken(ctx)

		// An interrupted Add may have given it another number.
		if err == nil && (!taken || !slices.Contains(r.intent().Joining, place.URL()) || !place.NeverJoined(ctx)) {
			err = place.Vet(ctx)
		}
		if err != nil {
			return err
		}

		if !taken && place.HoldsStrangers() && !slices.Contains(r.intent().Joining, place.URL()) {
			r.Logger.Warnf("%s holds other files, among which the archive's will lie; a directory of its own is safer", place)
		}
		if place.Setting().Lock == 0 && r.Pool.HasLocks() {
			r.Logger.Warnf("%s has no lock, unlike others", place)
		}

		warning, err := place.Try(ctx)
		if err != nil {
			return err
		} else if warning != "" {
			r.Logger.Warn(warning)
		}
		urls = append(urls, place.URL())
	}
	return r.intend(func(i *intent) { i.Joining = append(i.Joining, urls...) })
}

func (r *Reshaper) enlist(ctx context.Context, places map[int]*servers.Place) error {
	for server, place := range places {
		if err := errkind.First(func() error { return r.Ledger.Forget(segment.ServerSet(0).With(server)) }, func() error { return place.Enlist(ctx) }); err != nil {
			return err
		}
	}

	for _, place := range places {
		if err := place.Confirm(ctx); err != nil {
			return fmt.Errorf("nothing was added, because two of the addresses may be one place: %w", err)
		}
	}
	return nil
}

// complete proves some servers, and gives them what they lack of the catalog.
func (r *Reshaper) complete(ctx context.Context, set segment.ServerSet) error {
	answered, err := r.Comparer.Survey(ctx, r.Pool.Usable(), false)
	if err != nil {
		return err
	}

	var touched segment.ServerSet
	return r.Repairer.RepairCatalog(ctx, set&answered, &touched)
}
