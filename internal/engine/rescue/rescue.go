package rescue

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/blobstore"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// Rescuer takes files into an open archive. No gc may run meanwhile.
type Rescuer struct {
	*commit.Gate
	Tree  *tree.Tree
	Blobs *blobstore.Store
	Now   func() time.Time
	// Welcome takes in the servers that a fork has added, whose settings it is given by number.
	Welcome func(ctx context.Context, tip catalog.Head, noted []config.Server) error
}

// Outcome is what a rescue did.
type Outcome struct {
	// Added are the paths that it gave files, and Lost those of the files that it could not save.
	Added, Lost []string
	// Gaps means that records are gone, so that there may have been more files.
	Gaps bool
}

// TakeInAside rescues what is set aside in the spool. It needs no server, and must come
// before any other change of the tree. With paced it waits for running uploads to make room.
func (r *Rescuer) TakeInAside(ctx context.Context, paced bool) (Outcome, error) {
	if aside, err := local.HasAside(r.Disk); err != nil || !aside {
		return Outcome{}, err
	}

	remains, err := local.ReadAside(r.Disk)
	if err != nil {
		return Outcome{}, err
	}

	from := newSource(remains.Sealed)
	from.add(remains.Line.Merged, true)
	from.add(remains.Line.New, false)

	if own, err := r.Keys().OpenOwnCommit(remains.Commit); err == nil {
		from.addCommit(own, false)
	}
	from.add(slices.Collect(maps.Values(remains.Changes)), false)

	if err := r.adoptAside(ctx, from, remains); err != nil {
		return Outcome{}, err
	}

	loss := health.Notice{Cause: "the local disk spoilt changes that were not uploaded"}
	if remains.Gaps == 0 && remains.Stranded {
		loss.Cause = "changes that this home had not uploaded could not be added"
	}

	outcome, err := r.graft(ctx, &graft{source: from, own: !remains.Stranded, paced: paced}, remains.Base, loss, remains)
	if err != nil {
		return outcome, fmt.Errorf("rescuing pending files: %w", err)
	}
	return outcome, errkind.First(r.Spool.Sync, func() error { return local.DropAside(r.Disk, remains.Gaps+len(outcome.Lost) > 0) })
}

func (r *Rescuer) adoptAside(ctx context.Context, from source, remains *local.Remains) error {
	// The archive's own record of a segment may be a repair's, and so the newer.
	isNew := func(record segment.Record) bool {
		_, err := r.Spool.Segment(record.ID)
		return err != nil && !remains.Holds(record.ID)
	}
	// Changes on this very tree stored a blob again because it was weak, and their commit would have moved it too.
	givesWay := func(id segment.ID) bool { return !remains.Stranded && !r.Blobs.Health.CanLeanOn(id) }

	if err := r.adopt(from, isNew, givesWay); err != nil || !remains.Stranded {
		return err
	}

	// A home must open without its servers, so it cannot wait. A copy that might be read beats one that is lost.
	waiting, err := r.saveDoubles(ctx, from, r.Blobs.Health.CanLeanOn)
	for _, d := range waiting {
		if err == nil && !d.in.twin && r.Blobs.Health.Loses(d.ours) {
			err = r.pointTo(d)
		}
	}
	return err
}

// viewAt shows the rows as of a commit, or the present ones if that is not kept.
func (r *Rescuer) viewAt(commit uint64, read func(rows local.Rows, exact bool) error) error {
	var point catalog.Point
	err := r.Spool.View(func(rows local.Rows) (err error) {
		point, err = rows.Point(commit)
		return err
	})
	if err == nil {
		err = r.Spool.ViewAt(point, func(rows local.Rows) error { return read(rows, true) })
	}

	if errors.Is(err, local.ErrNoRow) || errors.Is(err, local.ErrExpired) {
		return r.Spool.View(func(rows local.Rows) error { return read(rows, false) })
	}
	return err
}

// graft runs g on changes that were made after the commit base, or with 0 on the present
// tree. It turns what it cannot save into a notice.
func (r *Rescuer) graft(ctx context.Context, g *graft, base uint64, loss health.Notice, damage *local.Remains) (Outcome, error) {
	var (
		p      plan
		pathOf func(key string) string
	)
	err := r.viewAt(base, func(rows local.Rows, exact bool) (err error) {
		g.knowsBase = exact && !g.earlier
		p, pathOf, err = makePlan(g.source, &rows)
		return err
	})
	if err != nil {
		return Outcome{}, err
	}

	g.tree, g.blobs, g.spool = r.Tree, r.Blobs, r.Spool
	if err := g.run(ctx, p); err != nil {
		return Outcome{}, err
	}

	loss.Time, loss.Files = r.Now(), slices.Clone(g.lost)
	loss.Files = withSuspects(loss.Files, damage, pathOf)

	outcome := Outcome{Added: g.added, Lost: g.lost}
	if len(g.lost) == 0 && damage.Gaps == 0 {
		return outcome, nil
	}

	r.Logger.Errorf("data is lost: %s", loss)
	return outcome, ledger.AddNotice(r.Spool, loss)
}

// adopt takes over the source's segments that are worth having, and the rows of their blobs
// where the archive has none, or one in a segment that gives way. It also carries notices over.
func (r *Rescuer) adopt(from source, worthHaving func(segment.Record) bool, givesWay func(segment.ID) bool) error {
	adopted := make(map[segment.ID]bool)
	var changes []catalog.Change

	for key, change := range from.changes {
		var record segment.Record
		if from.settled[key] {
			continue
		} else if key[:1] == catalog.SegmentPrefix && record.UnmarshalBinary(change.Value) == nil && worthHaving(record) {
			adopted[record.ID], changes = true, append(changes, change)
			if loss, found := from.changes[catalog.LossKey(record.ID)]; found {
				changes = append(changes, loss)
			}
		} else if strings.HasPrefix(key, catalog.NoteKey("")) && !change.Removed {
			changes = append(changes, change)
		}
	}

	// In this order, so that no blob's row is ever without its segment's.
	if err := r.apply(changes, func(*local.Update, catalog.Change) bool { return true }); err != nil {
		return err
	}
	if len(adopted) == 0 {
		return nil
	}

	var blobs []catalog.Change
	for key, change := range from.changes {
		if at, err := catalog.DecodeLocation(change.Value); err == nil && key[:1] == catalog.BlobPrefix && adopted[at.Segment] {
			blobs = append(blobs, change)
		}
	}

	// Nobody here has seen these shards arrive.
	return errkind.First(
		func() error { return r.Ledger.Doubt(r.Pool.All(), false) },
		func() error { return r.Ledger.Import(changes) },
		func() error {
			return r.apply(blobs, func(u *local.Update, change catalog.Change) bool {
				at, err := u.Location(blob.ID([]byte(change.Key[1:])))
				return err != nil || givesWay(at.Segment)
			})
		})
}

func (r *Rescuer) apply(changes []catalog.Change, wanted func(*local.Update, catalog.Change) bool) error {
	const changesPerUpdate = 1024

	for some := range slices.Chunk(changes, changesPerUpdate) {
		err := r.Spool.Update(func(u *local.Update) error {
			for _, change := range some {
				if wanted(u, change) {
					u.Apply(change)
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// withSuspects adds the files that damaged records seem to name.
func withSuspects(files []string, damage *local.Remains, pathOf func(key string) string) []string {
	for _, key := range damage.Suspects {
		files = append(files, pathOf(key))
	}

	slices.Sort(files)
	return slices.DeleteFunc(slices.Compact(files), func(name string) bool { return name == "" })
}
