package segment

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/buffer"
)

// retryBlocks is how many blocks are asked for at once from a shard that cannot
// be read whole, as on a disk with a bad sector.
const retryBlocks = 16

// A download is all that the servers have of a segment, corrected as far as it goes.
type download struct {
	record  Record
	grid    *integrity.Grid
	buffers []*buffer.Buffer
	report  Report
}

type wholeShard struct {
	buffer   *buffer.Buffer
	received []bool
}

// receive notes that the shard's first n bytes have arrived.
func (s wholeShard) receive(r Record, n int) {
	for i := range s.received {
		s.received[i] = r.blockOffset(0, i+1) <= n
	}
}

// clearGaps wipes what did not arrive. The buffer may have held this very shard before, and the
// digest would then vouch for blocks that no server has.
func (s wholeShard) clearGaps(r Record) {
	for i, received := range s.received {
		if !received {
			clear(s.buffer.Bytes[r.blockOffset(0, i):r.blockOffset(0, i+1)])
		}
	}
}

// download fetches whole shards, and older ones to stand in for other servers'. Unless it is patient,
// it goes on without the servers that lag behind k others. The only error is that of ctx.
func (c *Cluster) download(ctx context.Context, r Record, servers ServerSet, patient bool, standIns [MaxServers]*olderShard) (*download, error) {
	d := &download{record: r}
	fetched := c.fetchShards(ctx, r, servers, patient, &d.report)

	if err := ctx.Err(); err != nil {
		return nil, err
	}

	shards := make([]integrity.Shard, len(fetched))
	for position, shard := range fetched {
		server := r.holder(position).Server
		key, digest := c.shardKey(r, server), r.shard(server).digest

		if older := standIns[server]; older != nil {
			shard, digest = c.fetchOlder(ctx, r, older)
			key, d.record.code.Matrix = older.key, slices.Clone(d.record.code.Matrix)
			copy(d.record.code.Matrix[position*r.code.PerServer():], older.coefficients)
		} else if shard.buffer == nil {
			shard = newWholeShard(r)
		}

		shard.clearGaps(r)
		d.buffers = append(d.buffers, shard.buffer)
		shards[position] = integrity.Shard{Key: key, Digest: digest, Sealed: shard.buffer.Bytes[r.headerSize():], Received: shard.received}
	}

	d.grid = integrity.NewGrid(d.record.code, c.keyOf(r).AECC(r.ID, r.geometry()), shards)
	if err := d.grid.Mend(ctx); err != nil {
		return nil, err
	}

	d.assess()

	return d, nil
}

func newWholeShard(r Record) wholeShard {
	// One byte more shows a shard that is too long.
	return wholeShard{buffer.New(int(r.ShardSize()) + 1), make([]bool, r.code.PerServer()*r.Rows())}
}

// fetchShards returns them by position.
func (c *Cluster) fetchShards(ctx context.Context, r Record, servers ServerSet, patient bool, report *Report) []wholeShard {
	requests := newFlight[wholeShard](ctx, servers.Len())
	defer requests.cancel()

	for _, server := range servers.Indexes() {
		requests.start(server, func(ctx context.Context) (wholeShard, error) { return c.fetchShard(ctx, r, server) })
	}

	shards := make([]wholeShard, r.Params.Servers)

	for requests.pending != 0 && ctx.Err() == nil {
		limit := forever
		if !patient && requests.answers >= r.Params.Need {
			limit = requests.patience()
		}

		if l, ok := requests.wait(limit); ok {
			shards[r.position(l.server)] = l.result
			report.Note(l.server, l.err)
		} else if ctx.Err() == nil {
			c.ranking.giveUp(requests.pending, report)
			break
		}
	}

	return shards
}

// fetchShard returns whatever arrived, even with an error.
func (c *Cluster) fetchShard(ctx context.Context, r Record, server int) (wholeShard, error) {
	shard := newWholeShard(r)

	n, err := c.stores[server].Get(ctx, r.ShardName(server), 0, shard.buffer.Bytes)
	if err != nil {
		if errors.Is(err, cloudio.ErrCorrupt) {
			c.fetchReadable(ctx, r, server, shard)
		}

		return shard, shardError(r, server, err)
	}

	shard.receive(r, n)

	switch {
	case int64(n) != r.ShardSize():
		return shard, wrongSize(r, server)
	case !bytes.HasPrefix(shard.buffer.Bytes, r.header(server, c.shardKey(r, server))):
		return shard, corruptShard(r, server, "its header is altered")
	}

	return shard, nil
}

// fetchReadable gets the parts of a shard that its server can still read.
func (c *Cluster) fetchReadable(ctx context.Context, r Record, server int, shard wholeShard) {
	for first := 0; first < len(shard.received); first += retryBlocks {
		start, end := r.blockOffset(0, first), r.blockOffset(0, min(first+retryBlocks, len(shard.received)))

		n, err := c.stores[server].Get(ctx, r.ShardName(server), int64(start), shard.buffer.Bytes[start:end])
		if errors.Is(err, cloudio.ErrCorrupt) {
			continue
		} else if err != nil {
			return
		}

		for i := range n / integrity.SealedSize {
			shard.received[first+i] = true
		}
	}
}

func wrongSize(r Record, server int) error {
	return corruptShard(r, server, fmt.Sprintf("its size is not %d bytes", r.ShardSize()))
}

// assess completes the report with the bad blocks and the lost bytes.
func (d *download) assess() {
	r := d.record

	for _, server := range r.Holders().Indexes() {
		if bad := d.grid.BadBlocks(r.position(server)); bad > 0 {
			d.report.Note(server, corruptShard(r, server, fmt.Sprintf("%d blocks are wrong", bad)))
			d.report.BadBlocks += bad
		}
	}

	for row, size := 0, r.Params.RowSize(); row*size < r.Size; row++ {
		if !d.grid.Decodable(row) {
			d.report.Lost = appendRange(d.report.Lost, Range{row * size, min((row+1)*size, r.Size)})
		}
	}
}

func (d *download) release() {
	for _, b := range d.buffers {
		b.Release()
	}
}
