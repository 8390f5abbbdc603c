package rescue

import (
	"context"
	"errors"
	"maps"

	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// A home that is copied while a batch is open leaves that batch's segment ID to both copies, and each may
// upload other content under it. Such a twin must never take the place of the archive's own segment.

// dropTwins stores the blobs that only twins have once more, and takes the twins' records out of the sources.
// The first source must have all that the others do.
func (r *Rescuer) dropTwins(ctx context.Context, paced bool, from source, others ...source) error {
	unrelated := r.unrelatedRecords(from)

	twins := make(map[string]bool)
	for key, change := range from.changes {
		at, err := catalog.DecodeLocation(change.Value)

		// Without blobs it is a repair's record, of a segment that both had before.
		if record, found := unrelated[at.Segment]; found && err == nil && key[:1] == catalog.BlobPrefix {
			twins[catalog.SegmentKey(record.ID)] = true
			if err := r.saveBlob(ctx, paced, from, blob.ID([]byte(key[1:])), record, at); err != nil {
				return err
			}
		}
	}

	for _, s := range append(others, from) {
		maps.DeleteFunc(s.changes, func(key string, _ catalog.Change) bool { return twins[key] })
	}
	return nil
}

// unrelatedRecords returns the source's records of the archive's segments that name none of the archive's shards.
func (r *Rescuer) unrelatedRecords(from source) map[segment.ID]segment.Record {
	unrelated := make(map[segment.ID]segment.Record)

	for key, change := range from.changes {
		var theirs segment.Record
		if key[:1] != catalog.SegmentPrefix || from.settled[key] || theirs.UnmarshalBinary(change.Value) != nil {
			continue
		}

		// One that still waits in the spool has no shards yet.
		if ours, err := r.Spool.Segment(theirs.ID); (err == nil || r.Spool.Holds(theirs.ID)) && !ours.SharesShard(theirs) {
			unrelated[theirs.ID] = theirs
		}
	}
	return unrelated
}

// saveBlob passes over a blob that is gone. The graft then reports its files.
func (r *Rescuer) saveBlob(ctx context.Context, paced bool, from source, id blob.ID, record segment.Record, at catalog.Location) error {
	if r.Blobs.Has(id) || r.Blobs.IsIntact(id, from.sealed(id)) || at.End() > record.Size {
		return nil
	}

	sealed := make([]byte, at.Length)
	if _, err := r.Cluster.Read(ctx, record, at.Offset, sealed); errors.Is(err, segment.ErrLost) {
		return nil
	} else if err != nil {
		return err
	}

	content, err := r.Blobs.Sealer.Open(nil, id, sealed)
	if errors.Is(err, blob.ErrForged) {
		return nil
	}
	if err == nil && paced {
		err = r.Blobs.WaitForRoom(ctx, int64(len(content)), 0)
	}
	if err != nil {
		return err
	}
	return r.Blobs.StoreOne(content)
}
