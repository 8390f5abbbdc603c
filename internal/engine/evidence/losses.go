package evidence

import (
	"context"
	"encoding/binary"

	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// losses is the segments in which something is unreadable, and what that means for
// their blobs. Finding it takes a scan of all blobs, so it is kept until its grounds change.
type losses struct {
	grounds  grounds
	segments map[segment.ID]lossySegment
}

type grounds struct {
	segments    [2]uint64 // a sum of their IDs
	lossChanges uint64
	head        catalog.Hash
}

type lossySegment struct {
	facts  health.Segment
	spread local.Spread
	gone   bool
	// The committed catalog leads this many lost blobs there, and maybe readable ones.
	lost     uint64
	readable bool
}

func (s lossySegment) loses(at catalog.Location) bool { return s.gone || s.facts.Loses(at) }

// isSpent reports whether a segment is beyond repair, and holds nothing that could be saved. Its shards
// then count against no server.
func (l losses) isSpent(id segment.ID) bool {
	s := l.segments[id]
	return l.isUnreadable(id) && (s.gone || len(s.facts.Lost) > 0)
}

func (l losses) isUnreadable(id segment.ID) bool {
	s, lossy := l.segments[id]
	return lossy && !s.readable
}

// Spent returns a test for the segments that hold nothing that a repair could save.
func (a *Assessor) Spent(ctx context.Context) (func(segment.ID) bool, error) {
	_, lost, err := a.lossesNow(ctx)
	return lost.isSpent, err
}

func (a *Assessor) lossesNow(ctx context.Context) (ledger.Briefs, losses, error) {
	briefs, lossChanges := a.Ledger.Briefs()
	now := losses{grounds: grounds{lossChanges: lossChanges, head: a.Index.Head().Hash}, segments: make(map[segment.ID]lossySegment)}
	void := a.Pool.Void()

	add := func(id segment.ID, shards health.Shards) {
		if gone := shards.Gone(void); gone || briefs.Of(id).HasLoss {
			now.segments[id] = lossySegment{gone: gone}
			now.grounds.segments[0] += binary.BigEndian.Uint64(id[:])
			if gone {
				now.grounds.segments[1] += binary.BigEndian.Uint64(id[:])
			}
		}
	}

	thinned, err := a.tooThin(void)
	if thinned {
		err = a.Spool.EachSegment(segment.ID{}, func(record segment.Record) error { add(record.ID, briefs.Of(record.ID).Of(record)); return nil })
	} else {
		for id, brief := range briefs.Where(func(b ledger.Brief) bool { return b.HasLoss || b.Gone(void) }) {
			add(id, brief.Shards)
		}
	}
	if err != nil || len(now.segments) == 0 {
		return briefs, now, err
	}

	a.mu.Lock()
	defer a.mu.Unlock()

	if a.losses.grounds != now.grounds {
		if err := a.findBlobs(ctx, now.segments); err != nil {
			return briefs, now, err
		}
		a.losses = now
	}
	return briefs, a.losses, nil
}

func (a *Assessor) findBlobs(ctx context.Context, segments map[segment.ID]lossySegment) (err error) {
	for id, s := range segments {
		if s.facts, err = a.Ledger.Segment(id); err != nil {
			return err
		}

		if record, err := a.Index.Segment(id); err == nil {
			s.spread = local.SpreadOf(record)
		}

		// An auditor knows no blobs, and must take every segment for needed.
		if a.files == nil {
			s.lost, s.readable = 1, true
		}
		segments[id] = s
	}

	snapshot := a.Index.Snapshot()
	defer snapshot.Close()

	return snapshot.Rows().Locations("", func(_ blob.ID, at catalog.Location) error {
		if s, lossy := segments[at.Segment]; lossy {
			if s.loses(at) {
				s.lost++
			} else {
				s.readable = true
			}
			segments[at.Segment] = s
		}
		return ctx.Err()
	})
}

// namedLosses is the lost files of the whole archive, as of some updates.
type namedLosses struct {
	grounds grounds
	updates uint64
	files   []string
	notices []health.Notice // of snapshots
}

func (a *Assessor) lostFiles(ctx context.Context, lost losses, scope Scope) ([]string, []health.Notice, error) {
	isLost := func(at catalog.Location) bool { return scope.Has(at.Segment) && lost.segments[at.Segment].loses(at) }
	if scope.Segments != nil || len(scope.Paths) > 0 {
		files, err := a.files.Needing(ctx, scope.Paths, isLost)
		return files, nil, err
	}

	a.mu.Lock()
	known := a.named
	a.mu.Unlock()

	now := namedLosses{grounds: lost.grounds, updates: a.Spool.Updates()}
	if known.grounds == now.grounds && known.updates == now.updates {
		return known.files, known.notices, nil
	}

	var err error
	if now.files, err = a.files.Needing(ctx, nil, isLost); err == nil {
		now.notices, err = a.snapshotLosses(ctx, lost)
	}
	if err == nil {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.named = now
	}
	return now.files, now.notices, err
}

// tooThin reports whether the void servers alone leave some segment with too few shards.
func (p Parts) tooThin(void segment.ServerSet) (bool, error) {
	tally, err := p.Index.Tally()
	if err != nil || tally.Holders()&void == 0 {
		return false, err
	}
	return tally.Where(func(s local.Spread) bool { return (s.Holders &^ void).Len() < s.Layout.Need }).Segments > 0, nil
}
