package rescue

import (
	"context"
	"errors"
	"fmt"

	"github.com/fmsrfs/fmsrfs/internal/base/units"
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
}

// saveDoubles turns to the fork's copy of a blob wherever the archive's cannot be read, and stores again
// what can only just be read. gc takes the other copies for garbage, so what the ledger knows is not enough.
func (r *Rescuer) saveDoubles(ctx context.Context, from source) error {
	segments := r.segmentsIn(from)
	doubles, err := r.doublesIn(from, segments)
	if err != nil {
		return err
	}

	for _, neighbours := range doubles {
		ours := r.readOurs(ctx, neighbours)

		for _, d := range neighbours {
			if sealed := ours(d.ours); sealed == nil || !r.Blobs.IsIntact(d.id, sealed) {
				err = r.useTheirs(ctx, d, segments[d.theirs.Segment])
			} else if !r.Blobs.Has(d.id) {
				err = r.storeAgain(d.id, sealed)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

func (r *Rescuer) segmentsIn(from source) map[segment.ID]forkSegment {
	segments := make(map[segment.ID]forkSegment)

	for key, change := range from.changes {
		var theirs segment.Record
		if key[:1] != catalog.SegmentPrefix || from.settled[key] || theirs.UnmarshalBinary(change.Value) != nil {
			continue
		}

		// A segment that still waits in the spool has no shards yet.
		if ours, err := r.Spool.Segment(theirs.ID); err == nil && ours.SharesShard(theirs) {
			segments[theirs.ID] = forkSegment{Record: ours}
		} else if err == nil || r.Spool.Holds(theirs.ID) {
			segments[theirs.ID] = forkSegment{Record: theirs, twin: true}
		}
	}
	return segments
}

// doublesIn groups them by the archive's segment.
func (r *Rescuer) doublesIn(from source, segments map[segment.ID]forkSegment) (map[segment.ID][]double, error) {
	doubles := make(map[segment.ID][]double)

	return doubles, r.Spool.View(func(rows local.Rows) error {
		for key, change := range from.changes {
			at, err := catalog.DecodeLocation(change.Value)
			theirs, found := segments[at.Segment]
			if !found || err != nil || key[:1] != catalog.BlobPrefix || at.End() > theirs.Size {
				continue
			}

			d := double{id: blob.ID([]byte(key[1:])), theirs: at}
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

// readOurs is for doubles of one segment, and gives nil for all if that cannot be read. It goes past
// the read cache, which may have the last copy.
func (r *Rescuer) readOurs(ctx context.Context, doubles []double) func(catalog.Location) []byte {
	span, end := doubles[0].ours, 0
	for _, d := range doubles {
		span.Offset, end = min(span.Offset, d.ours.Offset), max(end, d.ours.End())
	}
	span.Length = end - span.Offset
	sealed := make([]byte, span.Length)

	if spooled, _ := r.Spool.ReadBlob(span, sealed); !spooled {
		record, err := r.Spool.Segment(span.Segment)
		if err != nil || end > record.Size || r.read(ctx, forkSegment{Record: record}, span.Offset, sealed) != nil {
			return func(catalog.Location) []byte { return nil }
		}
	}
	return func(at catalog.Location) []byte { return sealed[at.Offset-span.Offset:][:at.Length] }
}

// read has the damage that it meets repaired, except in a twin, of which the ledger knows nothing.
func (r *Rescuer) read(ctx context.Context, from forkSegment, offset int, sealed []byte) error {
	report, err := r.Cluster.Read(ctx, from.Record, offset, sealed)
	if !from.twin {
		r.Blobs.Health.ReadMet(ctx, from.Record, report)
	}
	return err
}

func (r *Rescuer) storeAgain(id blob.ID, sealed []byte) error {
	content, err := r.Blobs.Sealer.Open(nil, id, sealed)
	if err != nil {
		return err
	}
	return r.Blobs.StoreAgain(id, content)
}

// useTheirs passes over a copy that is gone for good. The graft reports the files that are left without any.
func (r *Rescuer) useTheirs(ctx context.Context, d double, theirs forkSegment) error {
	sealed := make([]byte, d.theirs.Length)

	if err := r.read(ctx, theirs, d.theirs.Offset, sealed); err != nil {
		away := theirs.Holders() & r.Pool.All() &^ theirs.Missing &^ r.Pool.Usable()
		if away != 0 {
			return fmt.Errorf("some of its data needs %s; reconnect, or replace with `fmsrfs repair --server N --to URL`", units.Numbered("server", r.Pool.Numbers(away)))
		} else if errors.Is(err, segment.ErrLost) {
			return nil
		}
		return err
	}

	content, err := r.Blobs.Sealer.Open(nil, d.id, sealed)
	switch {
	case errors.Is(err, blob.ErrForged):
		return nil
	case err != nil:
		return err
	case theirs.twin: // no row can name it
		return r.Blobs.StoreAgain(d.id, content)
	}

	return r.Spool.Update(func(u *local.Update) error {
		u.Apply(catalog.Change{Key: catalog.BlobKey(d.id), Value: d.theirs.Encode()})
		return nil
	})
}
