package reshape

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/progress"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/engine/repair"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	// The rows of about this many blobs are in memory at once.
	rowsPerWave = 1 << 20
	// A commit has at most this many rows, of blobs and of the segments that go.
	rowsPerCommit = 64_000
	// One new segment is downloaded while another is uploaded.
	parallelCopies = 2
)

// recoding is the moving of all blobs out of outdated segments. It moves the dead ones too: only gc
// can tell, and it needs every server for that.
type recoding struct {
	*Reshaper
	result *Result

	// unreadable segments keep a blob, and so stay.
	unreadable map[segment.ID]bool
	// undeleted is the first failure to delete old shards.
	undeleted   error
	done, total int64
	// waiting counts the segments that pending changes lead blobs to.
	waiting int
}

// A load is the blobs of one new segment, and the old segments that are empty once it is committed.
type load struct {
	blobs   []repair.Blob
	emptied []segment.Record
	copies  repair.Copies
	err     error
	copied  chan struct{}
}

func (r *Reshaper) recode(ctx context.Context, result *Result) error {
	c := &recoding{Reshaper: r, result: result, unreadable: make(map[segment.ID]bool)}

	// A fork can bring more of them.
	if err := errkind.First(func() error { return r.MergeForks(ctx) }, func() error { return r.Uploads.ClearWay(ctx) }); err != nil {
		return err
	}

	outdated, rows, err := c.findOutdated(ctx)
	for len(outdated) > 0 && err == nil {
		count := 0
		for inWave := 0; count < len(outdated) && inWave < rowsPerWave; count++ {
			inWave += 1 + int(rows[outdated[count]])
		}

		err, outdated = c.wave(ctx, outdated[:count]), outdated[count:]
	}

	if c.undeleted != nil && ctx.Err() == nil {
		r.Logger.WithError(c.undeleted).Warn("some old shards were not deleted; gc tries again")
	}
	if err == nil && len(c.unreadable) > 0 {
		err = errkind.Errorf(segment.ErrLost, "%s stayed as before, since a part cannot be read; `fmsrfs fsck --repair` lists the files",
			units.Count(len(c.unreadable), "segment"))
	}
	if err == nil && c.waiting > 0 {
		err = fmt.Errorf("%s must wait for rescued files to be uploaded; run `fmsrfs sync`", units.Count(c.waiting, "segment"))
	}
	return errors.Join(err, r.Announce(ctx))
}

// findOutdated returns them in order, and how many blobs each has.
func (c *recoding) findOutdated(ctx context.Context) (outdated []segment.ID, rows map[segment.ID]int32, err error) {
	roster := c.Pool.Roster()
	rows = make(map[segment.ID]int32)

	tally, err := c.Index.Tally()
	if err != nil || tally.Where(func(s local.Spread) bool { return s.IsOutdated(roster) }).Segments == 0 {
		return nil, nil, err
	}

	// What a rescue has left pending leads blobs to old segments.
	spared := make(map[segment.ID]bool)
	err = c.Spool.LastChanges(catalog.BlobPrefix, func(change catalog.Change) {
		if at, err := catalog.DecodeLocation(change.Value); err == nil {
			spared[at.Segment] = true
		}
	})
	if err != nil {
		return nil, nil, err
	}

	snapshot := c.Index.Snapshot()
	defer snapshot.Close()

	err = snapshot.Rows().Segments(segment.ID{}, func(record segment.Record) error {
		if stale := local.SpreadOf(record).IsOutdated(roster); stale && spared[record.ID] {
			c.waiting++
		} else if stale {
			outdated, rows[record.ID] = append(outdated, record.ID), 0
			c.total += int64(record.Size)
		}
		return ctx.Err()
	})
	if err != nil {
		return nil, nil, err
	}

	return outdated, rows, snapshot.Rows().Locations("", func(_ blob.ID, at catalog.Location) error {
		if count, found := rows[at.Segment]; found {
			rows[at.Segment] = count + 1
		}
		return ctx.Err()
	})
}

func (c *recoding) wave(ctx context.Context, ids []segment.ID) error {
	loads, err := c.loadsOf(ctx, ids)
	if err != nil {
		return err
	}

	var copying sync.WaitGroup
	defer copying.Wait()

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	for i, started := 0, 0; i < len(loads); i++ {
		for ; started < min(i+parallelCopies, len(loads)); started++ {
			l := loads[started]
			copying.Go(func() {
				defer close(l.copied)
				l.copies, l.err = c.Repairer.Mover.CopyAll(ctx, l.blobs, 0)
			})
		}

		if <-loads[i].copied; loads[i].err != nil {
			return loads[i].err
		}
		if err := c.commit(ctx, loads[i]); err != nil {
			return err
		}
		loads[i] = nil
	}
	return nil
}

// loadsOf cuts the blobs of some segments into full new ones.
func (c *recoding) loadsOf(ctx context.Context, ids []segment.ID) (loads []*load, err error) {
	blobs := make(map[segment.ID][]repair.Blob, len(ids))
	for _, id := range ids {
		blobs[id] = nil
	}

	snapshot := c.Index.Snapshot()
	defer snapshot.Close()

	err = snapshot.Rows().Locations("", func(id blob.ID, at catalog.Location) error {
		if known, wanted := blobs[at.Segment]; wanted {
			blobs[at.Segment] = append(known, repair.Blob{ID: id, At: at})
		}
		return ctx.Err()
	})
	if err = cmp.Or(err, home.WithRecoveryHint(c.Index.Verify())); err != nil {
		return nil, err
	}

	last, size, limit := &load{copied: make(chan struct{})}, 0, c.Repairer.Mover.SegmentSize()
	loads = append(loads, last)

	makeRoom := func(full bool) {
		if full || len(last.blobs)+2*len(last.emptied) >= rowsPerCommit {
			last, size = &load{copied: make(chan struct{})}, 0
			loads = append(loads, last)
		}
	}

	for _, id := range ids {
		record, err := snapshot.Rows().Segment(id)
		if err != nil {
			return nil, err
		}

		slices.SortFunc(blobs[id], func(a, b repair.Blob) int { return a.At.Offset - b.At.Offset })
		for _, b := range blobs[id] {
			makeRoom(size >= limit)
			last.blobs, size = append(last.blobs, b), size+b.At.Length
		}

		makeRoom(false)
		last.emptied = append(last.emptied, record)
		delete(blobs, id)
	}
	return loads, nil
}

func (c *recoding) commit(ctx context.Context, l *load) error {
	maps.Copy(c.unreadable, l.copies.Unreadable)

	remedy := l.copies.Remedy
	var (
		gone   []segment.ID
		shards []commit.Object
	)

	for _, record := range l.emptied {
		if c.done += int64(record.Size); c.unreadable[record.ID] {
			continue
		}

		gone, remedy.Changes = append(gone, record.ID), append(remedy.Changes, repair.Removals(record.ID)...)
		for _, server := range (record.Holders() & c.Pool.All()).Indexes() {
			shards = append(shards, commit.Object{Server: server, Name: record.ShardName(server)})
		}
	}
	if len(remedy.Changes) == 0 {
		return nil
	}

	if err := c.Pass(ctx, func(uint64) (commit.Remedy, error) { return remedy, nil }); err != nil {
		return errors.Join(err, c.Ledger.Reconcile())
	}
	c.result.Recoded += int64(len(gone))
	progress.Report(ctx, progress.Update{Stage: "recode", Done: c.done, Total: c.total, Bytes: true})

	if err := errors.Join(c.Comparer.Tokens.Drop(gone), c.Ledger.Reconcile()); err != nil {
		return err
	}

	var touched segment.ServerSet
	_ = c.Repairer.RepairCatalog(ctx, c.Pool.Usable(), &touched) // Delete says if too few have it

	c.undeleted = cmp.Or(c.undeleted, c.Delete(ctx, shards))
	return ctx.Err()
}
