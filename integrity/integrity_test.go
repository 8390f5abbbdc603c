package integrity

import (
	"bytes"
	"encoding/hex"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

// The recovery ladder is tested on stored shards, in internal/segment.

func seeded(t *testing.T) *rand.Rand {
	return rand.New(rand.NewPCG(testenv.Seed(t), 0))
}

func TestKeysArePinnedAndDistinct(t *testing.T) {
	var master MasterKey

	audit := master.Audit()

	for want, got := range map[string][32]byte{
		"1eb90973fc5c99a142ca3bd818fa9254b586fcd3494733f89ed635a63681f27f": audit,
		"b7749966a21e61b22d5593f24a6750a06f06d0123efc33822ba5a5f03316b933": master.Derive("audit"),
		"c4acabd17584caab990f6e9f5dc9e328450d45cbec1eb82b48c7d3544f996d56": audit.Derive("audit"),
	} {
		if hex.EncodeToString(got[:]) != want {
			t.Errorf("got %x, want %s", got, want)
		}
	}

	if NewMasterKey() == master {
		t.Error("a new key is zero")
	}
}

func TestATagHoldsOnlyInItsPlace(t *testing.T) {
	audit, id, generation := NewMasterKey().Audit(), [16]byte{1}, NewGeneration()
	key := audit.Shard(id, 2, generation)

	block, sealed, opened := testenv.Bytes(testenv.Seed(t), BlockSize), make([]byte, SealedSize), make([]byte, BlockSize)
	key.Seal(sealed, block, 1, 5)

	if !key.Open(opened, sealed, 1, 5) || !bytes.Equal(opened, block) {
		t.Error("the block does not open")
	}

	for other, opens := range map[string]bool{
		"chunk":      key.Open(opened, sealed, 0, 5),
		"row":        key.Open(opened, sealed, 1, 6),
		"server":     audit.Shard(id, 3, generation).Open(opened, sealed, 1, 5),
		"segment":    audit.Shard([16]byte{2}, 2, generation).Open(opened, sealed, 1, 5),
		"generation": audit.Shard(id, 2, NewGeneration()).Open(opened, sealed, 1, 5),
		"archive":    NewMasterKey().Audit().Shard(id, 2, generation).Open(opened, sealed, 1, 5),
	} {
		if opens {
			t.Errorf("the block opens in another %s", other)
		}
	}

	if key.AddPad(sealed[:BlockSize], 1, 5); !bytes.Equal(sealed[:BlockSize], block) {
		t.Error("the pad is not the one that blinds the block")
	}
}

func TestEveryUnitIsInOneSecretStripe(t *testing.T) {
	audit, geometry := NewMasterKey().Audit(), Geometry{Total: 110, Data: 100, Unit: 256, DataRows: 301}
	aecc := audit.AECC([16]byte{1}, geometry)

	units := slices.DeleteFunc(slices.Clone(aecc.units), func(unit int32) bool { return unit == padding })
	slices.Sort(units)

	if want := 301*16 + 10*geometry.Stripes(); len(slices.Compact(units)) != want || int(units[want-1]) != want-1 {
		t.Errorf("the stripes do not hold %d units once each", want)
	}

	if slices.Equal(aecc.units, audit.AECC([16]byte{2}, geometry).units) ||
		slices.Equal(aecc.units, NewMasterKey().Audit().AECC([16]byte{1}, geometry).units) {
		t.Error("the permutations do not depend on segment and key")
	}

	aligned := 0

	for index := range geometry.Stripes() {
		if stripe := aecc.stripe(index); int(stripe[1]-stripe[0]) == geometry.Stripes() {
			aligned++
		}
	}

	if aligned > 12 { // one is expected
		t.Errorf("two fragments agree in %d stripes", aligned)
	}
}

func TestSketchesCommuteWithTheCodeAndSeeEveryByte(t *testing.T) {
	const rows = 13

	random := seeded(t)
	code := coding.NewCode(coding.Shape{Kind: coding.FMSR, Servers: 4, Need: 2}, random)
	natives := coding.RandomMatrix(code.Natives(), rows*BlockSize, random)

	sketch := func(seed Seed, chunks coding.Matrix) (sketches coding.Matrix) {
		for _, chunk := range chunks {
			sketches = append(sketches, NewSketcher(seed, rows).Sum(coding.MatrixOf(chunk, rows)))
		}

		return sketches
	}

	seed := NewSeed()
	if !bytes.Equal(sketch(seed, code.Matrix.Times(natives)).Bytes(), code.Matrix.Times(sketch(seed, natives)).Bytes()) {
		t.Error("the sketches of the code chunks are not the coded sketches")
	}

	// Each byte of a sketch misses a difference with chance at most 3/256.
	missed := 0

	for range 500 {
		difference := coding.NewMatrix(1, rows*BlockSize)
		difference[0][random.IntN(rows*BlockSize)] = 1
		missed += bytes.Count(sketch(NewSeed(), difference)[0], []byte{0})
	}

	if missed > 200 {
		t.Errorf("%d of 10000 bytes missed the difference, not about 117", missed)
	}
}

func TestTheRowCheckLocatesUpToOneServerLessThanTheRedundancy(t *testing.T) {
	random := seeded(t)

	for _, shape := range []coding.Shape{
		{Kind: coding.FMSR, Servers: 4, Need: 2}, {Kind: coding.FMSR, Servers: 7, Need: 3},
		{Kind: coding.FMSR, Servers: 12, Need: 10}, {Kind: coding.RS, Servers: 9, Need: 5},
	} {
		code := coding.NewCode(shape, random)

		var all ChunkSet
		all.Add(code.ChunksOf(random.Perm(shape.Servers)...)...)

		for bad := 0; bad <= shape.Servers-shape.Need; bad++ {
			blocks := code.Matrix.Times(coding.RandomMatrix(code.Natives(), 64, random))

			var want ChunkSet

			for _, chunk := range code.ChunksOf(random.Perm(shape.Servers)[:bad]...) {
				blocks[chunk] = coding.RandomMatrix(1, 64, random)[0]
				want.Add(chunk)
			}

			locatable := bad < shape.Servers-shape.Need
			if !locatable {
				want = all
			}

			if wrong, located := NewRowCoder(code).Check(blocks, all); wrong != want || located != locatable {
				t.Errorf("%v with %d bad: got %v, want %v", shape, bad, wrong.Indexes(), want.Indexes())
			}
		}
	}
}
