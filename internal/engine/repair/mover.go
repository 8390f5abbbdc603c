package repair

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/blobstore"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
)

const blobsPerRead = 4096

// Blob is a blob and where it lies.
type Blob struct {
	ID blob.ID
	At catalog.Location
}

// Mover stores blobs again in new segments. It goes straight to the servers, so it waits
// for no queue, and the local disk cannot spoil a copy.
type Mover struct {
	Blobs   *blobstore.Store
	Cluster *segment.Cluster
	Pool    *servers.Pool
	Ledger  *ledger.Ledger
	Tokens  ledger.Tokens
	// These return the coding and the size of new segments.
	Params      func() segment.Params
	SegmentSize func() int
}

// Copies is a new segment on the servers, which no commit names yet.
type Copies struct {
	// Remedy has its record, and the rows that lead its blobs there.
	commit.Remedy
	// Unreadable has the segments of which some blob could not be read.
	Unreadable map[segment.ID]bool
}

// ErrWeaker reports a new segment that more servers would lack than is allowed.
var ErrWeaker = errors.New("the new segment would be less safe than the old")

// Copy puts as many of the blobs as fit into one new segment, and returns the rest. Only the
// servers in mayLack may fail to store it.
func (m Mover) Copy(ctx context.Context, blobs []Blob, mayLack segment.ServerSet) (c Copies, rest []Blob, err error) {
	slices.SortFunc(blobs, func(x, y Blob) int {
		return cmp.Or(bytes.Compare(x.At.Segment[:], y.At.Segment[:]), cmp.Compare(x.At.Offset, y.At.Offset))
	})

	count, size := 0, 0
	for ; count < len(blobs) && size < m.SegmentSize(); count++ {
		size += blobs[count].At.Length
	}

	id, params := segment.NewID(), m.Params()
	data, err := m.read(ctx, blobs[:count], id, params.Padded(size), &c)
	if err != nil || len(data) == 0 {
		return c, blobs[count:], err
	}

	size = len(data)
	data = append(data, make([]byte, params.Padded(size)-size)...)
	m.Blobs.Sealer.Fill(data[size:], id)

	record, err := m.Cluster.Upload(ctx, id, params, data)
	if err != nil {
		return c, nil, err
	}
	if err := m.compare(record, blobs[:count], mayLack); err != nil {
		m.Cluster.Withdraw(ctx, record)
		return c, nil, fmt.Errorf("%w: %w", ErrWeaker, err)
	}

	value, err := record.MarshalBinary()
	c.Changes, c.Bytes = append(c.Changes, catalog.Change{Key: catalog.SegmentKey(id), Value: value}), int64(len(data))

	return c, blobs[count:], errors.Join(err, m.Ledger.Note(ledger.Finding{Record: record}), m.Tokens.Renew(id, segment.NewTokens(params, data)))
}

// CopyAll is Copy into as many segments as it takes.
func (m Mover) CopyAll(ctx context.Context, blobs []Blob, mayLack segment.ServerSet) (all Copies, err error) {
	all.Unreadable = make(map[segment.ID]bool)

	for len(blobs) > 0 {
		var copies Copies
		if copies, blobs, err = m.Copy(ctx, blobs, mayLack); err != nil {
			return all, err
		}

		all.Changes, all.Bytes = append(all.Changes, copies.Changes...), all.Bytes+copies.Bytes
		maps.Copy(all.Unreadable, copies.Unreadable)
	}
	return all, nil
}

// compare fails for a new segment that lacks a shard, or that stand-ins have crowded into fewer groups
// than both its layout and its blobs' old segments allow.
func (m Mover) compare(record segment.Record, blobs []Blob, mayLack segment.ServerSet) error {
	if refused := record.Missing &^ mayLack; refused != 0 {
		return m.Pool.Trouble(refused)
	}

	groups, p := m.Pool.Groups(), record.Params
	margin := groups.Margin(record.Holders(), p.Need)
	if mayLack == m.Pool.All() || margin >= groups.BestMargin(m.Pool.Roster().Staying(), p.Servers, p.Need) {
		return nil
	}

	for _, b := range slices.CompactFunc(slices.Clone(blobs), func(x, y Blob) bool { return x.At.Segment == y.At.Segment }) {
		if old, err := m.Blobs.Spool.Segment(b.At.Segment); err != nil || groups.Margin(old.Holders(), old.Params.Need) > margin {
			return cmp.Or(err, errors.New("too few groups have a server that takes a shard"))
		}
	}
	return nil
}

// Removals returns the changes that take a segment out of the catalog.
func Removals(id segment.ID) []catalog.Change {
	return []catalog.Change{{Key: catalog.SegmentKey(id), Removed: true}, {Key: catalog.LossKey(id), Removed: true}}
}

// read seals the blobs side by side, and adds their new rows to c.
func (m Mover) read(ctx context.Context, blobs []Blob, into segment.ID, size int, c *Copies) ([]byte, error) {
	data := make([]byte, 0, size)
	c.Unreadable = make(map[segment.ID]bool)

	for some := range slices.Chunk(blobs, blobsPerRead) {
		ids := make([]blob.ID, len(some))
		for i, b := range some {
			ids[i] = b.ID
		}

		err := m.Blobs.ReadSealed(ctx, ids, func(i int, sealed []byte, err error) error {
			if errors.Is(err, segment.ErrLost) {
				c.Unreadable[some[i].At.Segment] = true
				return nil
			} else if err != nil {
				return err
			}

			at := catalog.Location{Segment: into, Offset: len(data), Length: len(sealed)}
			data, c.Changes = append(data, sealed...), append(c.Changes, catalog.Change{Key: catalog.BlobKey(ids[i]), Value: at.Encode()})
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return data, nil
}
