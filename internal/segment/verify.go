package segment

import (
	"context"
	"errors"
	"fmt"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/integrity"
)

// VerifyShard downloads one server's shard, and checks its size, header and
// tags. The error is of one of cloudio's kinds.
func (c *Cluster) VerifyShard(ctx context.Context, r Record, server int) error {
	if err := c.CheckPresence(ctx, r, server); err != nil {
		return err
	}

	shard, err := c.fetchShard(ctx, r, server)
	defer shard.buffer.Release()
	if err != nil {
		return err
	}

	return c.openAll(r, server, shard)
}

// openAll checks every block's tag, and leaves the shard as it is.
func (c *Cluster) openAll(r Record, server int, shard wholeShard) error {
	key, plain := c.shardKey(r, server), make([]byte, integrity.SealedSize)

	for chunk := range r.code.PerServer() {
		for row := range r.Rows() {
			block := shard.buffer.Bytes[r.blockOffset(chunk, row):][:integrity.SealedSize]
			if !key.Open(plain, block, chunk, row) {
				return corruptShard(r, server, fmt.Sprintf("row %d is altered", row))
			}
		}
	}

	return nil
}

// CopyShard stores a server's shard in another place, byte for byte. It fails as
// VerifyShard does, and with evenDamaged then still stores whatever could be read.
func (c *Cluster) CopyShard(ctx context.Context, r Record, server int, place cloudio.Store, evenDamaged bool) error {
	if r.Missing.Has(server) {
		return unstored(r, server)
	}

	shard, err := c.fetchShard(ctx, r, server)
	defer shard.buffer.Release()

	if err == nil {
		err = c.openAll(r, server, shard)
	}
	if err != nil && (!evenDamaged || !errors.Is(err, cloudio.ErrCorrupt)) {
		return err
	}

	// What did not arrive still holds the buffer's earlier contents.
	data := shard.buffer.Bytes[:r.ShardSize()]
	copy(data, r.header(server, c.shardKey(r, server)))
	for block, received := range shard.received {
		if !received {
			clear(data[r.blockOffset(0, block):][:integrity.SealedSize])
		}
	}

	if putErr := place.Put(ctx, r.ShardName(server), data); putErr != nil {
		return fmt.Errorf("%w: %v", ErrNotStored, putErr) //nolint:errorlint // it must not pass for a finding about the shard
	}
	return err
}

// ErrNotStored is the failure of a CopyShard at the new place.
var ErrNotStored = errors.New("the new place does not take it")
