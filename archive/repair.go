package archive

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/damage"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
)

// RepairOptions name the servers to rebuild.
type RepairOptions struct {
	Servers []RepairTarget
}

// RepairTarget is a server to rebuild.
type RepairTarget struct {
	Server int
	// To is the URL of its replacement; empty to rebuild it in place.
	To string
	// Environment holds the replacement's credentials, as os.Environ would, if
	// this process lacks them.
	Environment []string
}

// RepairResult is what a repair did.
type RepairResult struct {
	Segments     int64    `json:"segments"`
	BytesRead    int64    `json:"bytes_read"`
	BytesWritten int64    `json:"bytes_written"`
	LostFiles    []string `json:"lost_files"`
}

// Repair verifies all that some servers hold, and rebuilds what they lack or have
// damaged. It is the only operation that fills a blank server.
func (a *Archive) Repair(ctx context.Context, o RepairOptions) (RepairResult, error) {
	targets, err := a.checkTargets(o.Servers)
	if err != nil {
		return RepairResult{}, err
	}
	if err := a.spool.Refusal(); err != nil {
		return RepairResult{}, err
	}
	if err := a.maintenance.Take(ctx); err != nil {
		return RepairResult{}, err
	}
	defer a.maintenance.Give()

	if err := a.enlist(ctx, o.Servers, targets); err != nil {
		return RepairResult{}, err
	}

	result, err := a.mend(ctx, mending{unwritten: targets, damaged: targets})
	if err != nil {
		return result, fmt.Errorf("the repair is unfinished: %w; run it again to go on", err)
	}

	if result.LostFiles, err = a.lostFiles(ctx, nil, everySegment); err == nil && len(result.LostFiles) > 0 {
		err = lostError(result.LostFiles)
	}
	return result, err
}

func (a *Archive) checkTargets(targets []RepairTarget) (set segment.ServerSet, err error) {
	urls := a.pool.URLs()
	if len(targets) == 0 {
		return 0, invalid("name the server to repair with --server")
	}

	for _, target := range targets {
		i := target.Server - 1
		if i < 0 || i >= len(urls) {
			return 0, invalid("there is no server %d; this archive has servers 1 to %d", target.Server, len(urls))
		}
		if set.Has(i) {
			return 0, invalid("server %d is named twice; name it once", target.Server)
		}
		set = set.With(i)

		if target.To != "" {
			urls[i] = target.To
			if err := a.home.admitsServer(target.To); err != nil {
				return 0, err
			}
		}
	}

	_, err = distinctURLs(urls)
	return set, err
}

// enlist gives each target its descriptor, after all have proved fit.
func (a *Archive) enlist(ctx context.Context, targets []RepairTarget, set segment.ServerSet) error {
	a.pool.Retry()
	conditions, usable := a.pool.Probe(ctx)
	if err := a.pool.Supported(); err != nil {
		return err
	}

	var leaving segment.ServerSet // those whose new place starts empty
	places := make([]*servers.Place, len(targets))
	for i, target := range targets {
		place, err := a.placeOf(target)
		if err != nil {
			return err
		}
		defer place.Abandon()

		if err := place.Vet(ctx); err != nil {
			return fmt.Errorf("%w; put that right, or give an empty place with --to", err)
		}
		places[i] = place

		if taken, _ := place.Taken(ctx); place.Moved() && !taken { // in doubt it is empty
			leaving = leaving.With(target.Server - 1)
		}
	}

	// Filling a blank server ends the hope that its disk is only unplugged.
	if down := a.pool.All() &^ usable &^ set; usable.Len() < a.identity.Shape.Need && down != 0 {
		return fmt.Errorf("only %d servers are left to repair from, and %d are needed: %w; bring one back",
			usable.Len(), a.identity.Shape.Need, a.pool.Trouble(down))
	}
	if err := a.canSpare(leaving&usable, usable); err != nil {
		return err
	}
	if a.log.Superseded(ctx, a.identity.Writer) {
		return a.committer.supersede()
	}

	for _, place := range places {
		if err := place.Try(ctx); err != nil {
			return err
		}
	}
	if err := a.ledger.Flag(set, func(f *damage.Flags) { f.Rebuilding, f.Catalog = true, true }); err != nil {
		return err
	}

	for i, place := range places {
		number, moved := targets[i].Server, place.Moved()

		if moved || conditions[number-1].State != servers.OK {
			if err := place.Enlist(ctx); err != nil {
				return err
			}
		}
		if moved {
			if err := config.SetServerURL(a.home.config(), number, a.pool.Servers[number-1].URL()); err != nil {
				return errors.Join(fmt.Errorf("put the new URL of server %d in %s yourself", number, a.home.config()), err)
			}
		}
	}
	return nil
}

// canSpare fails unless every segment can be read without some working servers. A
// replacement is built from the others, and the old place is not read again.
func (a *Archive) canSpare(leaving, usable segment.ServerSet) error {
	if leaving == 0 {
		return nil
	}

	left := usable &^ leaving
	for server, flags := range a.ledger.Summary().Flags {
		if flags.Rebuilding {
			left = left.Without(server)
		}
	}

	fewest := left.Len()
	err := a.ledger.Each(func(_ segment.ID, mark damage.Mark) error {
		fewest = min(fewest, (left &^ mark.Servers()).Len())
		return nil
	})
	if need := a.identity.Shape.Need; err == nil && fewest < need {
		return fmt.Errorf("nothing was changed, because this would leave %s to rebuild from, and it takes %d; "+
			"repair the others first, and move at most %d at a time", units.Count(int64(fewest), "whole server"), need, len(a.pool.Servers)-need)
	}
	return err
}

func (a *Archive) placeOf(target RepairTarget) (*servers.Place, error) {
	server := a.pool.Servers[target.Server-1]

	url, _ := dial.Normalize(target.To) // checkTargets has judged it
	if slices.Contains([]string{"", server.URL()}, url) || target.To == "" {
		return server.Here(), nil
	}

	setting := a.settings.Servers[target.Server-1]
	setting.URL, setting.Credentials = url, dial.CredentialsFrom(url, target.Environment)
	return server.Elsewhere(setting)
}
