package segment

import (
	"context"
	"fmt"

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

	key := c.shardKey(r, server)

	for chunk := range r.code.PerServer() {
		for row := range r.Rows() {
			block := shard.buffer.Bytes[r.blockOffset(chunk, row):][:integrity.SealedSize]
			if !key.Open(block, block, chunk, row) {
				return corruptShard(r, server, fmt.Sprintf("row %d is altered", row))
			}
		}
	}

	return nil
}
