package segment

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"strings"
	"testing"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
)

// The example of docs/format-segments.md. If these change, so has the format.
const (
	pinnedName   = "data/ab/ab000000000000000000000000000001-2-00000000000000000000000000000002"
	pinnedShards = "eb9f3f13a4249addb79863bbfac8afae3cfba8814b4e5d2eecd15de3a1943577"
	pinnedRecord = "010103016e64010001000186a0" +
		"ab000000000000000000000000000001000000" +
		"00000000000000000000000000000001fc72a23a2ac72b56f04233ee8f5f057c00" +
		"00000000000000000000000000000002152ccaa3a53dbb0e6d658a7e69e424bd00" +
		"0000000000000000000000000000000349ac3046815f26cbd34fb70d93f6ba2100" +
		"0102030405060708090a0b0c" +
		"0207000000000000000000000000000000" +
		"ed45d991548a5d1b166d26416c0bb83f1e6bae7d0cc61ee3c4a284391b9e4df7ec4865a717db8eea"
)

// example seals a segment in which nothing is random.
func example() (Record, shardBuffers) {
	p := DefaultParams(coding.FMSR, 3, 1)
	p.Tokens = 1

	data := make([]byte, 100_000)
	for i := range data {
		data[i] = byte(i % 251)
	}

	r := Record{ID: ID{0xab, 15: 1}, Params: p, Size: len(data)}
	r.code = coding.Code{Shape: p.shape(), Matrix: coding.Matrix{{1, 2}, {3, 4}, {5, 6}, {7, 8}, {9, 10}, {11, 12}}}

	token, source := Token{seed: integrity.Seed{7}}, newTable(data, 2)

	var rows [][]byte
	for _, row := range token.rows(r.dataRows()) {
		rows = append(rows, source.row(row))
	}

	token.natives = sketchRows(token.seed, rows)
	r.Tokens = []Token{token}

	for server := range p.Servers {
		r.shards[server].generation = integrity.Generation{15: byte(server + 1)}
	}

	shards := NewCluster(integrity.MasterKey{}.Audit(), nil).seal(r, firstServers(p.Servers), source, r.code.Matrix)
	for server := range p.Servers {
		r.shards[server].digest = r.digest(shards[server].Bytes)
	}

	return r, shards
}

func TestTheFormatIsPinned(t *testing.T) {
	r, shards := example()

	stored, err := r.MarshalBinary()
	must(t, err)

	sum := sha256.Sum256(slices.Concat(shards[0].Bytes, shards[1].Bytes, shards[2].Bytes))

	for got, want := range map[string]string{
		r.ShardName(1): pinnedName, hex.EncodeToString(sum[:]): pinnedShards, hex.EncodeToString(stored): pinnedRecord,
	} {
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestMalformedRecordsAreRefused(t *testing.T) {
	stored, _ := hex.DecodeString(pinnedRecord)

	// The version, code, n, k, AECC, permutation block, size, missing servers, last
	// repaired server, a helper's chunk, and a token's width.
	for _, offset := range []int{0, 1, 2, 3, 4, 7, 9, 29, 31, 64, 143} {
		changed := slices.Clone(stored)
		changed[offset] = 0xf0

		if err := new(Record).UnmarshalBinary(changed); err == nil {
			t.Errorf("a change at %d was accepted", offset)
		}
	}

	for _, size := range []int{0, 12, 100, len(stored) - 1} {
		if err := new(Record).UnmarshalBinary(stored[:size]); err == nil {
			t.Errorf("the first %d bytes were accepted", size)
		}
	}

	if _, err := (Record{Params: usual}).MarshalBinary(); err == nil {
		t.Error("a record without a code was encoded")
	}
}

func TestShardNames(t *testing.T) {
	if id, ok := ParseShardName(pinnedName); !ok || id != (ID{0xab, 15: 1}) {
		t.Errorf("got %v, %v", id, ok)
	}

	for _, name := range []string{
		"", pinnedName + ".tmp", pinnedName[1:], strings.ToUpper(pinnedName), strings.Replace(pinnedName, "/ab/", "/ac/", 1),
		strings.Replace(pinnedName, "-2-", "-02-", 1), strings.Replace(pinnedName, "-2-", "-17-", 1),
	} {
		if _, ok := ParseShardName(name); ok {
			t.Errorf("%q was accepted", name)
		}
	}
}

func FuzzRecord(f *testing.F) {
	stored, _ := hex.DecodeString(pinnedRecord)
	f.Add(stored)
	f.Add(stored[:143])

	var placed Record
	if placed.UnmarshalBinary(stored) == nil {
		placed.Key = 1
		extended, _ := placed.Moved(0, Holder{63, 70}).MarshalBinary()
		f.Add(extended)
	}

	f.Fuzz(func(t *testing.T, data []byte) {
		var r Record
		if r.UnmarshalBinary(data) != nil {
			return
		}

		if again, err := r.MarshalBinary(); err != nil || !bytes.Equal(again, data) || r.ShardSize() <= 0 {
			t.Errorf("got %x, %v", again, err)
		}
	})
}

func FuzzTokens(f *testing.F) {
	f.Add(MarshalTokens(NewTokens(usual, nil)))
	f.Add([]byte{0})

	f.Fuzz(func(t *testing.T, data []byte) {
		if tokens, err := UnmarshalTokens(data); err == nil && !bytes.Equal(MarshalTokens(tokens), data) {
			t.Errorf("got %x", MarshalTokens(tokens))
		}
	})
}

func FuzzShardName(f *testing.F) {
	f.Add(pinnedName)
	f.Add("data/--")

	f.Fuzz(func(t *testing.T, name string) {
		if id, ok := ParseShardName(name); ok && !strings.HasPrefix(name, Dir+id.String()[:2]+"/"+id.String()+"-") {
			t.Errorf("got %v", id)
		}
	})
}
