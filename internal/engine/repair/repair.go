// Package repair rebuilds what servers lack: Chen and Lee's Repair, the catalog's copies,
// and whole servers in new places. It also moves blobs to new segments. It always writes the
// new, commits, and only then deletes the old. Its commits pass the spool's batches.
//
// The caller admits one check, repair or gc at a time.
package repair

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/engine/check"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/engine/evidence"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
)

// Uploads is what a repair needs of the uploader.
type Uploads interface {
	ClearWay(context.Context) error
	Stop(context.Context) (resume func(), err error)
}

// Repairer repairs an archive.
type Repairer struct {
	*commit.Committer
	Comparer evidence.Comparer
	Examiner check.Examiner
	Assessor *evidence.Assessor
	Mover    Mover
	Uploads  Uploads
	Events   *ledger.Events
	// MergeForks takes in the files of other lines of commits.
	MergeForks func(context.Context) error
}

// Result is what a repair did.
type Result struct {
	Segments int64
	cloudio.Usage
}

// Target is a server to rebuild, as in archive.RepairTarget.
type Target struct {
	Server      int
	To          string
	Environment []string
}

// Targets validates some targets, and returns their servers.
func (r *Repairer) Targets(targets []Target) (set segment.ServerSet, err error) {
	urls, moved := r.Pool.URLs(), r.Pool.URLs()
	if len(targets) == 0 {
		return 0, errkind.Invalidf("name the server to repair with --server")
	}

	for _, target := range targets {
		i, found := r.Pool.Roster().Find(target.Server)
		if !found {
			return 0, errkind.Invalidf("there is no server %d; this archive has %s", target.Server, units.Numbered("server", r.Pool.Numbers(r.Pool.All())))
		}
		if set.Has(i) {
			return 0, errkind.Invalidf("server %d is named twice; name it once", target.Server)
		}
		if set = set.With(i); target.To == "" {
			continue
		}

		if err := r.Home.CheckServer(target.To); err != nil {
			return 0, err
		}
		moved[i] = target.To
	}

	// The old places stay in use until the new ones are whole, so no server can take another's.
	for i, url := range moved {
		for other, old := range urls {
			if other != i && url != "" && old != "" && dial.Overlap(url, old) {
				return 0, errkind.Invalidf("%s is the place of server %d, or one lies inside the other; give each server a place of its own", url, r.Pool.Servers[other].Number())
			}
		}
	}

	_, err = servers.DistinctURLs(slices.DeleteFunc(moved[:], func(url string) bool { return url == "" }))
	return set, err
}

// Rebuild verifies all that some servers hold, and rebuilds what they lack or have damaged,
// in place or in a new one. With force it fills a mount point that has no disk, and gives up
// an old place that may hold the only copy of something.
func (r *Repairer) Rebuild(ctx context.Context, targets []Target, force bool) (Result, error) {
	set, err := r.Targets(targets)
	if err != nil {
		return Result{}, err
	}

	places := make(map[int]*servers.Place)
	for _, target := range targets {
		server, _ := r.Pool.Roster().Find(target.Server)
		place, err := r.placeOf(r.Pool.Servers[server], target)
		if err != nil {
			return Result{}, err
		}
		defer place.Close()
		places[server] = place
	}

	if err := r.admit(ctx, places, set, force); err != nil {
		return Result{}, err
	}

	return r.measured(ctx, func(ctx context.Context, w *work) error {
		err := w.rebuildServers(ctx, places, force)
		if err == nil || errors.Is(err, segment.ErrLost) {
			return err
		}
		return fmt.Errorf("the repair is unfinished: %w; run it again to go on", err)
	})
}

func (r *Repairer) placeOf(server *servers.Server, target Target) (*servers.Place, error) {

	url, _ := dial.Normalize(target.To) // Targets has judged it
	if target.To == "" || url == server.URL() {
		return server.Here(), nil
	}

	setting := server.Setting().At(url)
	if setting.Credentials = dial.CredentialsFrom(url, target.Environment); setting.Lock != server.Lock() {
		r.Logger.Warnf("server %d has been locked, and its new place cannot be", target.Server)
	} else if setting.Lock == 0 && config.CanLock(url) && r.Pool.HasLocks() {
		r.Logger.Warnf("server %d has no lock, unlike others; for one, move it to a bucket with Object Lock, and add lock to its table in config.toml", target.Server)
	}
	return server.Elsewhere(setting)
}

// admit makes sure, before anything is written, that the home is current and every place is fit.
func (r *Repairer) admit(ctx context.Context, places map[int]*servers.Place, set segment.ServerSet, force bool) error {
	r.Pool.Retry()
	_, usable := r.Pool.Probe(ctx)
	if err := r.Pool.Supported(); err != nil {
		return err
	}

	for server, place := range places {
		if err := place.Vet(ctx); err != nil {
			return fmt.Errorf("%w; put that right, or give an empty place with --to", err)
		}

		disk := r.Comparer.Unmounted(server)
		if disk != "" && !place.Moved() && r.Pool.Blank().Has(server) && !force {
			return fmt.Errorf("nothing was changed, because no disk is mounted at %s, where server %d had one; mount it, "+
				"give another place with --to, or fill the bare directory with --force", disk, r.Pool.Servers[server].Number())
		}
	}

	// Filling a blank server ends the hope that its disk is only unplugged.
	if down := r.Pool.All() &^ usable &^ set; usable.Len() < r.Pool.Quorum() && down != 0 {
		return fmt.Errorf("only %d servers are left to repair from, and %d are needed: %w; bring one back",
			usable.Len(), r.Pool.Quorum(), r.Pool.Trouble(down))
	}

	if _, err := r.Look(ctx, usable, usable); err != nil {
		return err
	}

	for _, place := range places {
		if warning, err := place.Try(ctx); err != nil && (place.Moved() || !errors.Is(err, cloudio.ErrFull)) {
			return err
		} else if warning != "" {
			r.Logger.Warn(warning)
		}
	}
	return nil
}

func (w *work) rebuildServers(ctx context.Context, places map[int]*servers.Place, force bool) error {
	var inPlace, moving segment.ServerSet

	for server, place := range places {
		if place.Moved() {
			moving = moving.With(server)
			continue
		}

		if inPlace = inPlace.With(server); w.Pool.Servers[server].Condition().State != servers.OK {
			if err := errkind.First(func() error { return w.Ledger.Doubt(inPlace, false) }, func() error { return place.Enlist(ctx) }); err != nil {
				return err
			}
			w.touched = w.touched.With(server)
		}
	}

	answered, err := w.Comparer.Survey(ctx, w.Pool.Usable(), true)
	if err != nil {
		return err
	}
	if moving != 0 {
		if err := w.move(ctx, places, moving, force); err != nil {
			return err
		}
		if answered, err = w.Comparer.Survey(ctx, w.Pool.Usable(), false); err != nil {
			return err
		}
	}

	set := inPlace | moving
	if set&^answered != 0 {
		return w.Pool.Trouble(set &^ answered)
	}
	if _, err := w.Comparer.CompareCatalog(ctx, set, math.MaxInt64, false); err != nil {
		return err
	}
	return w.run(ctx, Plan{Complete: set, Rebuild: set, Verify: inPlace, Confirm: moving})
}

// Plan says what to repair. The ledger says what is wrong.
type Plan struct {
	// Complete servers get the catalog, and the shards that degraded writes left out.
	// Rebuild servers also get those that they have lost or altered.
	Complete, Rebuild segment.ServerSet
	// Verify servers have all their other shards read first.
	Verify segment.ServerSet
	// Confirm servers have their bad shards read again, so that one which failed only for
	// a while is not rebuilt.
	Confirm segment.ServerSet

	Scope evidence.Scope
	// Afford, if set, is asked before each segment, and ends the repair with its error.
	Afford func(segment.Record) error
}

// Repair carries a plan out. One segment's failure does not keep the others waiting.
func (r *Repairer) Repair(ctx context.Context, plan Plan) (Result, error) {
	return r.measured(ctx, func(ctx context.Context, w *work) error { return w.run(ctx, plan) })
}

func (r *Repairer) measured(ctx context.Context, do func(context.Context, *work) error) (Result, error) {
	var meter cloudio.Meter

	w := &work{Repairer: r}
	err := do(cloudio.WithMeter(ctx, &meter), w)

	// A new or wiped place has no reserve, and may fill up before the next sync.
	if renewed := w.touched &^ r.Pool.Full(); renewed != 0 && err == nil {
		r.Pool.FillReserves(ctx, renewed&r.Pool.All())
	}

	usage := meter.Usage()
	if w.touched != 0 {
		r.Events.Add(ledger.Event{
			Kind: ledger.RepairEvent, BytesRead: usage.BytesRead, BytesWritten: usage.BytesWritten, Segments: w.segments, Servers: r.Pool.Numbers(w.touched),
		})
	}
	return Result{Segments: w.segments, Usage: usage}, err
}
