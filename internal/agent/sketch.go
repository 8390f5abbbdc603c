package agent

import (
	"context"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/integrity"
)

// parallelReads is how many requests one selection makes of the store at once.
const parallelReads = 8

func (h *handler) sketch(e *exchange) error {
	var r sketchRequest
	if err := e.decode(&r); err != nil {
		return err
	}

	sealed, err := h.load(e, r.Selection)
	if err != nil {
		return err
	}

	sketcher := integrity.NewSketcher(integrity.Seed(r.Seed), r.rows())
	blocks := make([][]byte, r.rows())

	var sketches []byte

	for chunk := range r.Chunks {
		for row := range blocks {
			blocks[row] = blockAt(sealed, chunk*len(blocks)+row)
		}

		sketches = append(sketches, sketcher.Sum(blocks)...)
	}

	if r.Tags {
		digest := DigestTags(sealed)
		sketches = append(sketches, digest[:]...)
	}

	return e.answer(sketches)
}

// DigestTags hashes the tags of some sealed blocks.
func DigestTags(sealed []byte) integrity.Digest {
	tags := make([]byte, 0, len(sealed)/integrity.SealedSize*integrity.TagSize)
	for block := range slices.Chunk(sealed, integrity.SealedSize) {
		tags = append(tags, block[integrity.BlockSize:]...)
	}

	return integrity.DigestTags(tags)
}

// blockAt returns one of some sealed blocks, without its tag.
func blockAt(sealed []byte, index int) []byte {
	return sealed[index*integrity.SealedSize:][:integrity.BlockSize]
}

func (h *handler) load(e *exchange, s Selection) ([]byte, error) {
	sealed, err := e.buffer(s.size())
	if err != nil {
		return nil, err
	}

	return sealed, h.read(e.ctx, s, sealed)
}

// read fills sealed with the selected blocks, chunk after chunk.
func (h *handler) read(ctx context.Context, s Selection, sealed []byte) error {
	reads, ctx := errgroup.WithContext(ctx)
	reads.SetLimit(parallelReads)

	for _, chunk := range s.Chunks {
		for _, span := range s.Spans {
			part := sealed[:span[1]*integrity.SealedSize]
			sealed = sealed[len(part):]

			reads.Go(func() error {
				n, err := h.store.Get(ctx, s.Name, chunk+int64(span[0])*integrity.SealedSize, part)
				if err == nil && n < len(part) {
					return fmt.Errorf("%w: %s is too short", cloudio.ErrCorrupt, s.Name)
				}

				return err
			})
		}
	}

	return reads.Wait()
}
