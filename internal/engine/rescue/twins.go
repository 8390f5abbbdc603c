package rescue

import (
	"context"
	"errors"
	"fmt"

	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// Two copies of a home can each upload one batch. Such twins have one ID and no shard in common, and
// their bytes differ if a copy was spoilt, or was cloned with its memory and went on writing.

// saveFromTwins stores those blobs anew that a fork's twin has, and that the archive cannot read.
func (r *Rescuer) saveFromTwins(ctx context.Context, from source) error {
	twins := r.twinsIn(from)

	for key, change := range from.changes {
		at, err := catalog.DecodeLocation(change.Value)
		twin, found := twins[at.Segment]
		if !found || err != nil || key[:1] != catalog.BlobPrefix || at.End() > twin.Size {
			continue
		}

		id := blob.ID([]byte(key[1:]))
		if r.Blobs.Read(ctx, id, func([]byte) {}) == nil && r.Blobs.Has(id) {
			continue
		}
		if err := r.saveBlob(ctx, id, twin, at); err != nil {
			return err
		}
	}
	return nil
}

func (r *Rescuer) twinsIn(from source) map[segment.ID]segment.Record {
	twins := make(map[segment.ID]segment.Record)

	for key, change := range from.changes {
		var theirs segment.Record
		if key[:1] != catalog.SegmentPrefix || from.settled[key] || theirs.UnmarshalBinary(change.Value) != nil {
			continue
		}

		// A segment that still waits in the spool has no shards yet.
		if ours, err := r.Spool.Segment(theirs.ID); (err == nil || r.Spool.Holds(theirs.ID)) && !ours.SharesShard(theirs) {
			twins[theirs.ID] = theirs
		}
	}
	return twins
}

// saveBlob passes over a blob that is gone for good. The graft then reports its files.
func (r *Rescuer) saveBlob(ctx context.Context, id blob.ID, twin segment.Record, at catalog.Location) error {
	sealed := make([]byte, at.Length)

	if _, err := r.Cluster.Read(ctx, twin, at.Offset, sealed); err != nil {
		away := twin.Holders() & r.Pool.All() &^ twin.Missing &^ r.Pool.Usable()
		if away != 0 {
			return fmt.Errorf("some of its data needs %s; reconnect, or replace with `fmsrfs repair --server N --to URL`", units.Numbered("server", r.Pool.Numbers(away)))
		} else if errors.Is(err, segment.ErrLost) {
			return nil
		}
		return err
	}

	content, err := r.Blobs.Sealer.Open(nil, id, sealed)
	if errors.Is(err, blob.ErrForged) {
		return nil
	} else if err != nil {
		return err
	}
	return r.Blobs.StoreOne(content)
}
