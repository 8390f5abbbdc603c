package integrity

import (
	"crypto/subtle"
	"slices"
	"sync"

	"github.com/fmsrfs/fmsrfs/coding"
)

// Shard is what a server returned of its chunks.
type Shard struct {
	Key    *ShardKey
	Digest Digest
	// Sealed has room for every sealed block, chunk after chunk, and Received
	// says which of them arrived.
	Sealed   []byte
	Received []bool
}

// trust is what is known about a unit.
type trust uint8

const (
	// absent units hold nothing of use.
	absent trust = iota
	// suspect units failed their tag, but may be right in most bytes.
	suspect
	// verified units passed a tag or a digest, or follow from verified units.
	verified
)

// Grid is a whole segment as fetched from all servers. It is a product code:
// each row is a codeword across the servers, and each stripe one within a chunk.
// Only verified bytes ever leave it.
type Grid struct {
	code   coding.Code
	coder  *RowCoder
	aecc   *AECC
	rows   int
	shards []gridShard
	// units has the trust of every unit of every code chunk.
	units [][]trust
	// doubtful marks, by row, the offsets at which the servers could not agree.
	doubtful [][]bool
}

type gridShard struct {
	Shard

	// witness says which stored tags can confirm a block.
	witness []bool
	// miscoded means that tags and digest vouch for contents that are wrong.
	miscoded  bool
	badBlocks int
}

// NewGrid takes over the shards, one for each server. It unblinds them in place,
// and verifies every tag, digest and row.
func NewGrid(code coding.Code, aecc *AECC, shards []Shard) *Grid {
	rows := aecc.DataRows + aecc.ParityRows()
	g := &Grid{code: code, coder: NewRowCoder(code), aecc: aecc, rows: rows, doubtful: make([][]bool, rows)}

	for range code.Chunks() {
		g.units = append(g.units, make([]trust, rows*aecc.unitsPerRow()))
	}

	for _, shard := range shards {
		g.shards = append(g.shards, gridShard{Shard: shard, witness: slices.Clone(shard.Received)})
	}

	var opening sync.WaitGroup
	for server := range shards {
		opening.Go(func() { g.open(server) })
	}
	opening.Wait()

	for row := range rows {
		g.checkRow(row)
	}

	return g
}

// BadBlocks counts a server's received blocks that were wrong.
func (g *Grid) BadBlocks(server int) int {
	return g.shards[server].badBlocks
}

// Decode overwrites natives with a row's native blocks, if it is decodable.
func (g *Grid) Decode(natives coding.Matrix, row int) bool {
	return g.coder.Decode(natives, g.span(row, 0, BlockSize), g.verifiedChunks(row))
}

// Decodable says whether enough of a row is verified.
func (g *Grid) Decodable(row int) bool {
	return g.coder.Decodable(g.verifiedChunks(row))
}

func (g *Grid) open(server int) {
	shard := &g.shards[server]
	plain := make([]byte, BlockSize)

	var tags []byte

	for index, received := range shard.Received {
		if !received {
			continue
		}

		chunk, row := index/g.rows, index%g.rows
		sealed := shard.Sealed[index*SealedSize:][:SealedSize]

		if shard.Key.Open(plain, sealed, chunk, row) {
			copy(sealed, plain)
			tags = append(tags, sealed[BlockSize:]...)
			fill(g.blockTrust(server, index), verified)
		} else {
			shard.Key.AddPad(sealed[:BlockSize], chunk, row)
			fill(g.blockTrust(server, index), suspect)
			shard.badBlocks++
		}
	}

	// Valid tags under a wrong digest were made later, by a holder of the key.
	if len(tags) == len(shard.Received)*TagSize && DigestTags(tags) != shard.Digest {
		shard.badBlocks = len(shard.Received)
		clear(shard.witness)
		g.trustShard(server, suspect)
	}
}

// checkRow discards blocks that were coded wrongly before they were tagged.
func (g *Grid) checkRow(row int) {
	wrong, _ := g.coder.Check(g.span(row, 0, BlockSize), g.verifiedChunks(row))

	for _, chunk := range wrong.Indexes() {
		server, index := chunk/g.code.PerServer(), chunk%g.code.PerServer()*g.rows+row
		fill(g.blockTrust(server, index), absent)

		shard := &g.shards[server]
		shard.witness[index], shard.miscoded = false, true
		shard.badBlocks++
	}
}

// confirm tags a shard's present contents anew, and accepts each block that gets
// its stored tag, or all of them if they get the digest.
func (g *Grid) confirm(server int) {
	shard := &g.shards[server]
	resealed := make([]byte, SealedSize)

	var tags []byte

	for index, witness := range shard.witness {
		stored := shard.Sealed[index*SealedSize:][:SealedSize]
		shard.Key.Seal(resealed, stored[:BlockSize], index/g.rows, index%g.rows)
		tags = append(tags, resealed[BlockSize:]...)

		if witness && subtle.ConstantTimeCompare(resealed[BlockSize:], stored[BlockSize:]) == 1 {
			fill(g.blockTrust(server, index), verified)
		}
	}

	if !shard.miscoded && DigestTags(tags) == shard.Digest {
		g.trustShard(server, verified)
	}
}

func (g *Grid) trustShard(server int, level trust) {
	for _, chunk := range g.code.ChunksOf(server) {
		fill(g.units[chunk], level)
	}
}

// blockTrust returns the trust of the units of a shard's block.
func (g *Grid) blockTrust(server, index int) []trust {
	return g.rowTrust(server*g.code.PerServer()+index/g.rows, index%g.rows)
}

func (g *Grid) rowTrust(chunk, row int) []trust {
	return g.units[chunk][row*g.aecc.unitsPerRow():][:g.aecc.unitsPerRow()]
}

func fill(units []trust, level trust) {
	for i := range units {
		units[i] = level
	}
}

// verifiedChunks returns the chunks whose whole block in a row is verified.
func (g *Grid) verifiedChunks(row int) ChunkSet {
	var have ChunkSet

	for chunk := range g.units {
		if slices.Min(g.rowTrust(chunk, row)) == verified {
			have.Add(chunk)
		}
	}

	return have
}

func (g *Grid) block(chunk, row int) []byte {
	perServer := g.code.PerServer()
	return g.shards[chunk/perServer].Sealed[(chunk%perServer*g.rows+row)*SealedSize:][:BlockSize]
}

func (g *Grid) unit(chunk, unit int) []byte {
	start := unit * g.aecc.Unit
	return g.block(chunk, start/BlockSize)[start%BlockSize:][:g.aecc.Unit]
}

// span returns the same bytes of every block of a row.
func (g *Grid) span(row, start, end int) coding.Matrix {
	blocks := make(coding.Matrix, len(g.units))
	for chunk := range blocks {
		blocks[chunk] = g.block(chunk, row)[start:end]
	}

	return blocks
}
