package rescue

import (
	"context"
	"errors"

	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// A forkSegment is one of a fork's whose ID the archive has too.
type forkSegment struct {
	segment.Record
	// Two copies of a home can each upload one batch. Such twins have one ID and no shard in common, and
	// their bytes differ if a copy was spoilt, or was cloned with its memory and went on writing.
	twin bool
}

// A double is a blob of which a fork has a copy of its own.
type double struct {
	id           blob.ID
	ours, theirs catalog.Location
	in           *forkSegment // holds theirs
}

// saveDoubles turns to a fork's copy of a blob, once it has read that, wherever the archive's cannot be read or
// leaned on. gc takes the other copy for garbage, so what the ledger knows is not enough. It skips the archive's
// segments that are trusted, and returns the doubles for which it must wait: neither copy can be read, but the fork's might.
func (r *Rescuer) saveDoubles(ctx context.Context, from source, trusted func(segment.ID) bool) (waiting []double, err error) {
	doubles, err := r.doublesIn(from)
	if err != nil {
		return nil, err
	}

	for id, neighbours := range doubles {
		if trusted(id) {
			continue
		}
		isIntact := r.readOurs(ctx, neighbours)

		for _, d := range neighbours {
			intact := isIntact(d)
			if intact && r.Blobs.Has(d.id) {
				continue
			}

			// The graft reports the files that are left without any copy.
			sealed := make([]byte, d.theirs.Length)
			if err := r.read(ctx, *d.in, d.theirs.Offset, sealed); err == nil {
				if err := r.useTheirs(d, sealed); err != nil {
					return nil, err
				}
			} else if !intact && (r.awayFrom(d) != 0 || !errors.Is(err, segment.ErrLost)) {
				waiting = append(waiting, d)
			}
		}
	}
	return waiting, ctx.Err()
}

// awayFrom returns the servers that may have shards of the fork's copy, and cannot be asked.
func (r *Rescuer) awayFrom(d double) segment.ServerSet {
	return d.in.Holders() & r.Pool.All() &^ d.in.Missing &^ r.Pool.Usable()
}

func (r *Rescuer) segmentsIn(from source) map[segment.ID]*forkSegment {
	segments := make(map[segment.ID]*forkSegment)

	for key, change := range from.changes {
		var theirs segment.Record
		if key[:1] != catalog.SegmentPrefix || from.settled[key] || theirs.UnmarshalBinary(change.Value) != nil {
			continue
		}

		// A segment that still waits in the spool has no shards yet.
		if ours, err := r.Spool.Segment(theirs.ID); err == nil && ours.SharesShard(theirs) {
			segments[theirs.ID] = &forkSegment{Record: ours}
		} else if err == nil || r.Spool.Holds(theirs.ID) {
			segments[theirs.ID] = &forkSegment{Record: theirs, twin: true}
		}
	}
	return segments
}

// doublesIn groups them by the archive's segment.
func (r *Rescuer) doublesIn(from source) (map[segment.ID][]double, error) {
	segments, doubles := r.segmentsIn(from), make(map[segment.ID][]double)

	return doubles, r.Spool.View(func(rows local.Rows) error {
		for key, change := range from.changes {
			at, err := catalog.DecodeLocation(change.Value)
			theirs, found := segments[at.Segment]
			if !found || err != nil || key[:1] != catalog.BlobPrefix || at.End() > theirs.Size {
				continue
			}

			d := double{id: blob.ID([]byte(key[1:])), theirs: at, in: theirs}
			if d.ours, err = rows.Location(d.id); err != nil && !errors.Is(err, local.ErrNoRow) {
				return err
			}
			if d.ours != d.theirs || theirs.twin {
				doubles[d.ours.Segment] = append(doubles[d.ours.Segment], d)
			}
		}
		return nil
	})
}

// readOurs is for doubles of one segment. It goes past the read cache, which may have the last copy.
func (r *Rescuer) readOurs(ctx context.Context, doubles []double) (isIntact func(double) bool) {
	span, end := doubles[0].ours, 0
	for _, d := range doubles {
		span.Offset, end = min(span.Offset, d.ours.Offset), max(end, d.ours.End())
	}
	span.Length = end - span.Offset
	sealed := make([]byte, span.Length)

	if spooled, _ := r.Spool.ReadBlob(span, sealed); !spooled {
		record, err := r.Spool.Segment(span.Segment)
		if err != nil || end > record.Size || r.read(ctx, forkSegment{Record: record}, span.Offset, sealed) != nil {
			return func(double) bool { return false }
		}
	}
	return func(d double) bool { return r.Blobs.IsIntact(d.id, sealed[d.ours.Offset-span.Offset:][:d.ours.Length]) }
}

// read tells the ledger of the damage that it meets, except in a twin, which the ledger would take for the archive's.
func (r *Rescuer) read(ctx context.Context, from forkSegment, offset int, sealed []byte) error {
	report, err := r.Cluster.Read(ctx, from.Record, offset, sealed)
	if !from.twin {
		r.Blobs.Health.ReadMet(ctx, from.Record, report)
	}
	return err
}

// useTheirs passes over a copy that is spoilt.
func (r *Rescuer) useTheirs(d double, sealed []byte) error {
	content, err := r.Blobs.Sealer.Open(nil, d.id, sealed)
	switch {
	case errors.Is(err, blob.ErrForged):
		return nil
	case err != nil:
		return err
	case d.in.twin: // no row can name it
		return r.Blobs.StoreAgain(d.id, content)
	}
	return r.pointTo(d)
}

func (r *Rescuer) pointTo(d double) error {
	return r.Spool.Update(func(u *local.Update) error {
		u.Apply(catalog.Change{Key: catalog.BlobKey(d.id), Value: d.theirs.Encode()})
		return nil
	})
}
