package reshape

import (
	"context"
	"fmt"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
)

// Welcome takes in the servers that the other side of a fork has added, since its shards may be
// nowhere else. noted has their settings, by number. Those that clash with this side's are only named.
func (r *Reshaper) Welcome(ctx context.Context, tip catalog.Head, noted []config.Server) error {
	ours, theirs := r.Pool.Roster(), tip.Roster
	var places []*servers.Place
	var joining segment.ServerSet

	for _, i := range theirs.Members().Indexes() {
		number, url := theirs.Number(i), tip.Servers[i]
		other := r.serverAt(url)
		if number <= ours.Last || ours.Number(i) != 0 || other >= 0 {
			if other != i && url != "" {
				r.Logger.Warnf("the other home had server %d at %s, which this one has not; keep what is there until all its files are known to be safe", number, url)
			}
			continue
		}

		setting := noted[number-1]
		setting.URL = url
		place, err := r.Pool.Newcomer(i, number, setting)
		if err != nil {
			return fmt.Errorf("the other home has added server %d: %w", number, err)
		}
		defer place.Close()
		places, joining = append(places, place), joining.With(i)
	}
	if joining == 0 {
		return nil
	}

	defer r.Pool.Dismiss()
	return r.whileStopped(ctx, func() error {
		if err := r.Ledger.Forget(joining); err != nil {
			return err
		}

		for n, i := range joining.Indexes() {
			r.Logger.Warnf("%s, which the other home has added, joins the archive", places[n])
			places[n].Adopt()
			r.Pool.Servers[i].Probe(ctx, 0)
		}
		return r.ChangeRoster(ctx, func(roster *catalog.Roster) { *roster = roster.Joined(theirs, joining) })
	})
}
