package segment

import (
	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/agent"
	"github.com/fmsrfs/fmsrfs/internal/buffer"
)

// shardBuffers has a shard for some servers, by index.
type shardBuffers [MaxServers]*buffer.Buffer

// seal computes whole shards. Their chunks, in order, are mix times the source.
//
// AECC commutes with the code, so it runs on the source, which is smaller than
// the shards. Each row is then coded and sealed while it is in the cache.
func (c *Cluster) seal(r Record, servers ServerSet, source *table, mix coding.Matrix) shardBuffers {
	parity := c.addParity(r, source)
	defer parity.Release()

	var (
		shards  shardBuffers
		targets []sealTarget
	)

	for _, server := range servers.Indexes() {
		key := c.shardKey(r, server)
		shards[server] = buffer.New(int(r.ShardSize()))
		copy(shards[server].Bytes, r.header(server, key))

		for chunk := range r.code.PerServer() {
			targets = append(targets, sealTarget{key, chunk, shards[server].Bytes[r.blockOffset(chunk, 0):]})
		}
	}

	kernel := coding.NewKernel(mix)
	onAllCores(Range{0, r.Rows()}, func(rows Range) { sealRows(targets, kernel, source, rows) })

	return shards
}

// sealTarget is where one chunk goes.
type sealTarget struct {
	key    *integrity.ShardKey
	chunk  int
	sealed []byte
}

func sealRows(targets []sealTarget, kernel *coding.Kernel, source *table, rows Range) {
	scratch := buffer.New(len(targets) * integrity.BlockSize)
	defer scratch.Release()

	inputs := make([][]byte, source.width)
	coded := splitRow(make([][]byte, len(targets)), scratch.Bytes)

	for row := rows.Start; row < rows.End; row++ {
		kernel.Apply(coded, splitRow(inputs, source.row(row)))

		for i, target := range targets {
			target.key.Seal(target.sealed[row*integrity.SealedSize:], coded[i], target.chunk, row)
		}
	}
}

// addParity gives the table its parity rows, in a buffer for the caller to release.
func (c *Cluster) addParity(r Record, t *table) *buffer.Buffer {
	aecc := c.keyOf(r).AECC(r.ID, r.geometry())
	parity := buffer.New(aecc.ParityRows() * t.rowSize())
	t.parity = parity.Bytes

	rows := make([][]byte, r.Rows())
	for row := range rows {
		rows[row] = t.row(row)
	}

	clear(rows[len(rows)-1]) // the stripes fill all parity rows but the last
	onAllCores(Range{0, aecc.Stripes()}, func(stripes Range) { aecc.Encode(rows, stripes.Start, stripes.End) })

	return parity
}

// digest hashes the tags of a whole shard.
func (r Record) digest(shard []byte) integrity.Digest {
	return agent.DigestTags(shard[r.headerSize():])
}
