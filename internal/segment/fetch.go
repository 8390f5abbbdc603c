package segment

import (
	"context"
	"fmt"
	"sync"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/buffer"
)

// A piece is the same rows of some of one server's chunks, verified and unblinded.
type piece struct {
	server int
	chunks []int
	rows   Range

	buffer *buffer.Buffer
	// good says, chunk after chunk, which blocks arrived with a valid tag.
	good      []bool
	badBlocks int
	// err is the first thing that went wrong. Some blocks may still be good.
	err error
}

func newPiece(server int, chunks []int, rows Range) *piece {
	blocks := len(chunks) * rows.length()
	return &piece{server: server, chunks: chunks, rows: rows, buffer: buffer.New(blocks * integrity.SealedSize), good: make([]bool, blocks)}
}

// sealed returns the room for the piece's i-th chunk.
func (p *piece) sealed(i int) []byte {
	size := p.rows.length() * integrity.SealedSize
	return p.buffer.Bytes[i*size:][:size]
}

// open verifies the n bytes that have arrived of the piece's i-th chunk, which is that chunk of its shard.
func (p *piece) open(key *integrity.ShardKey, i, chunk, n int) {
	for j := range n / integrity.SealedSize {
		block := p.sealed(i)[j*integrity.SealedSize:]
		p.good[i*p.rows.length()+j] = key.Open(block, block, chunk, p.rows.Start+j)
	}
}

// fetch gets rows of some of a server's code chunks, with one request a chunk.
func (c *Cluster) fetch(ctx context.Context, r Record, server int, chunks []int, rows Range) *piece {
	p := newPiece(server, chunks, rows)
	key, name := c.shardKey(r, server), r.ShardName(server)
	errs := make([]error, len(chunks))

	fetchChunk := func(i int) {
		chunk := chunks[i] % r.code.PerServer()

		var n int
		if n, errs[i] = c.stores[server].Get(ctx, name, int64(r.blockOffset(chunk, rows.Start)), p.sealed(i)); errs[i] == nil {
			p.open(key, i, chunk, n)
		}
	}

	var running sync.WaitGroup
	for i := 1; i < len(chunks); i++ {
		running.Go(func() { fetchChunk(i) })
	}

	fetchChunk(0)
	running.Wait()
	p.judge(r, errs)

	return p
}

func (p *piece) judge(r Record, errs []error) {
	for i, good := range p.good {
		if !good && errs[i/p.rows.length()] == nil {
			p.badBlocks++
		}
	}

	if p.badBlocks > 0 {
		p.err = corruptShard(r, p.server, fmt.Sprintf("%d of %d blocks are altered or cut off", p.badBlocks, len(p.good)))
		return
	}

	for _, err := range errs {
		if err != nil {
			p.err = shardError(r, p.server, err)
			return
		}
	}
}

// block returns a block of the piece's i-th chunk, or nil if it has no good one.
func (p *piece) block(i, row int) []byte {
	index := i*p.rows.length() + row - p.rows.Start
	if row < p.rows.Start || row >= p.rows.End || !p.good[index] {
		return nil
	}

	return p.buffer.Bytes[index*integrity.SealedSize:][:integrity.BlockSize]
}

// fetched is the pieces of one segment that have arrived.
type fetched struct {
	code   coding.Code
	coder  *integrity.RowCoder
	pieces []*piece
}

func newFetched(r Record) *fetched {
	return &fetched{code: r.code, coder: integrity.NewRowCoder(r.code)}
}

// add takes over a piece, and reports what was wrong with it.
func (f *fetched) add(p *piece, report *Report) {
	f.pieces = append(f.pieces, p)
	report.Note(p.server, p.err)
	report.BadBlocks += p.badBlocks
}

func (f *fetched) release() {
	for _, p := range f.pieces {
		p.buffer.Release()
	}
}

// row points blocks, which has a place for each code chunk, at a row's good
// blocks, and returns their chunks.
func (f *fetched) row(blocks coding.Matrix, row int) integrity.ChunkSet {
	var have integrity.ChunkSet

	for _, p := range f.pieces {
		for i, chunk := range p.chunks {
			if blocks[chunk] = p.block(i, row); blocks[chunk] != nil {
				have.Add(chunk)
			}
		}
	}

	return have
}

// lacking returns the span of the rows that do not decode yet, and the least
// number of further servers that it takes to change that.
func (f *fetched) lacking(rows Range) (span Range, servers int) {
	blocks := make(coding.Matrix, f.code.Chunks())

	for row := rows.Start; row < rows.End; row++ {
		have := f.row(blocks, row)
		if f.coder.Decodable(have) {
			continue
		}

		if servers == 0 {
			span.Start = row
		}

		span.End = row + 1
		servers = max(servers, 1, f.code.Need-have.Len()/f.code.PerServer())
	}

	return span, servers
}

// decode fills buf with the segment's bytes from offset on. If only is not
// empty, it uses just those chunks. Every row must be decodable.
func (f *fetched) decode(buf []byte, offset int, only integrity.ChunkSet) {
	rowSize := f.code.Natives() * integrity.BlockSize

	onAllCores(rowsOf(offset, len(buf), rowSize), func(rows Range) {
		blocks := make(coding.Matrix, f.code.Chunks())
		natives := make(coding.Matrix, f.code.Natives())

		for row := rows.Start; row < rows.End; row++ {
			have := f.row(blocks, row)
			if only.Len() > 0 {
				have = only
			}

			start := row*rowSize - offset
			if start >= 0 && start+rowSize <= len(buf) {
				f.coder.Decode(splitRow(natives, buf[start:]), blocks, have)
				continue
			}

			edge := buffer.New(rowSize)
			f.coder.Decode(splitRow(natives, edge.Bytes), blocks, have)
			copy(buf[max(start, 0):], edge.Bytes[max(-start, 0):])
			edge.Release()
		}
	})
}

// rowsOf returns the rows that hold some of a segment's bytes.
func rowsOf(offset, size, rowSize int) Range {
	return Range{offset / rowSize, (offset + size + rowSize - 1) / rowSize}
}
