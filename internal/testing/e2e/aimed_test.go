//go:build linux

package e2e

import (
	"crypto/subtle"
	"encoding/binary"
	"encoding/hex"
	"math/big"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func TestAnAimedCheckOfSwiftAsksForManyRowsAtOnce(t *testing.T) {
	u := newArchive(t, testenv.SwiftURL(t), testenv.SwiftURL(t), testenv.SwiftURL(t), testenv.CephSwiftURL(t))
	source := filepath.Join(t.TempDir(), "file")
	randomFile(t, source, 1, 8<<20)
	u.run(0, "put", source, "file")

	a, err := archive.Open(t.Context(), u.home, archive.Options{})
	must(t, err)
	defer a.Close()

	var meter cloudio.Meter
	found, err := a.Check(cloudio.WithMeter(t.Context(), &meter), archive.CheckOptions{Aimed: true})

	// Ceph takes two requests a row, and all else fewer than that.
	if requests := meter.Usage().Requests; err != nil || found.AimedDetectionProbability < 0.99 || requests > 4*found.Samples {
		t.Errorf("%d requests for %+v, and %v", requests, found, err)
	}
}

// forgedBlock is a stored block, as a holder of the audit key sees it.
type forgedBlock struct {
	key         *integrity.ShardKey
	chunk       int
	coefficient byte // of the first native chunk
	stored      []byte
}

// change returns what adding to the first native block adds to this one, and to its tag.
func (b forgedBlock) change(native []byte) (block, tag []byte) {
	block = make([]byte, integrity.BlockSize)
	before, after := make([]byte, integrity.SealedSize), make([]byte, integrity.SealedSize)

	b.key.Seal(before, block, b.chunk, 0)
	coding.AddScaled(block[:len(native)], native, b.coefficient)
	b.key.Seal(after, block, b.chunk, 0)

	subtle.XORBytes(after, after, before)
	return block, after[integrity.BlockSize:]
}

// unseenChange finds a change that keeps all the tags. They are linear in it, so any more bits
// than theirs have a combination that cancels.
func unseenChange(blocks []forgedBlock) []byte {
	type combination struct{ bits, tags *big.Int }

	size, pivots := len(blocks)*integrity.TagSize+1, make(map[int]combination)
	for bit := 0; ; bit++ {
		c := combination{new(big.Int).Lsh(big.NewInt(1), uint(bit)), new(big.Int)}

		var tags []byte
		for _, b := range blocks {
			_, tag := b.change(c.bits.FillBytes(make([]byte, size)))
			tags = append(tags, tag...)
		}

		for c.tags.SetBytes(tags); pivots[c.tags.BitLen()].bits != nil; {
			pivot := pivots[c.tags.BitLen()]
			c.bits.Xor(c.bits, pivot.bits)
			c.tags.Xor(c.tags, pivot.tags)
		}
		if c.tags.Sign() == 0 {
			return c.bits.FillBytes(make([]byte, size))
		}
		pivots[c.tags.BitLen()] = c
	}
}

// addCodeword alters some units of the first row of a (4,2) archive's only segment, and keeps every tag.
func addCodeword(t *testing.T, u *user, units int) {
	const chunks, natives, preamble, unit = 2, 4, 13, 256

	master, err := home.ReadKey(filepath.Join(u.home, "key"))
	must(t, err)

	var blocks []forgedBlock
	shards := make(map[string][]byte)
	for server, dir := range u.servers {
		names, _ := filepath.Glob(filepath.Join(dir, "data/*/*"))
		shard, err := os.ReadFile(names[0])
		must(t, err)
		shards[names[0]] = shard

		parts := strings.Split(filepath.Base(names[0]), "-")
		id, _ := hex.DecodeString(parts[0])
		generation, _ := hex.DecodeString(parts[2])
		key := master.Audit().Shard([16]byte(id), server, integrity.Generation(generation))

		start := 2 + int(binary.BigEndian.Uint16(shard))
		header, _ := key.OpenHeader(shard[2:start])
		for chunk := range chunks {
			stored := shard[start+chunk*(len(shard)-start)/chunks:][:integrity.BlockSize]
			blocks = append(blocks, forgedBlock{key, chunk, header[preamble+chunk*natives], stored})
		}
	}

	// A change that cancels in GHASH does so at any of its 16-byte steps.
	native := unseenChange(blocks)
	for _, b := range blocks {
		block, _ := b.change(native)
		for i := range units {
			subtle.XORBytes(b.stored[i*unit:], b.stored[i*unit:], block[:unit])
		}
	}
	for name, shard := range shards {
		must(t, os.WriteFile(name, shard, 0o600))
	}
}

func TestACodewordThatKeepsEveryTag(t *testing.T) {
	forged := func(t *testing.T, size int) (*user, []byte) {
		u := newArchive(t, directories(t, 4)...)
		source := filepath.Join(t.TempDir(), "file")
		want := randomFile(t, source, 1, size)
		u.run(0, "put", source, "file")

		addCodeword(t, u, 16)
		u.run(0, "fsck", "--sample", "100%") // or the forgery is none
		return u, want
	}

	t.Run("is corrected", func(t *testing.T) {
		u, want := forged(t, 3<<20)
		back := filepath.Join(t.TempDir(), "back")
		u.run(3, "fsck", "--full")
		u.run(0, "get", "file", back)
		wantFile(t, back, want)

		u.run(0, "fsck", "--full", "--repair")
		u.run(0, "fsck", "--full")
	})

	t.Run("beyond AECC is a loss", func(t *testing.T) {
		u, _ := forged(t, 10_000)
		if found := result[archive.CheckResult](u, 4, "fsck", "--full"); len(found.LostFiles) != 1 {
			t.Errorf("got %+v", found)
		}
	})
}
