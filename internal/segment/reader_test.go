package segment

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
)

// The reader in this file follows docs/format-segments.md. Of the product's code
// it uses only the inversion of a matrix, whose result the comparison tests.

func docMul(a, b byte) (product byte) {
	for ; b != 0; b >>= 1 {
		product ^= a * (b & 1)
		a = a<<1 ^ 0x1d*(a>>7)
	}

	return product
}

func docDerive(key []byte, label string, context ...byte) []byte {
	mac := hmac.New(sha256.New, key)
	mac.Write(append([]byte("fmsrfs/1/"+label+"\x00"), context...))

	return mac.Sum(nil)
}

func docStream(key []byte, size int) []byte {
	block, _ := aes.NewCipher(key)
	stream := make([]byte, size)
	cipher.NewCTR(block, make([]byte, 16)).XORKeyStream(stream, stream)

	return stream
}

func docDraw(stream []byte, index, limit int) int {
	return int(binary.BigEndian.Uint64(stream[8*index:]) % uint64(limit))
}

// docOpen returns a (4,2) shard's segment, header and two chunks.
func docOpen(t *testing.T, audit []byte, name string, shard []byte) (id, header []byte, chunks [][]byte) {
	parts := strings.Split(name[len("data/xx/"):], "-")
	id, _ = hex.DecodeString(parts[0])
	number, _ := strconv.Atoi(parts[1])
	generation, _ := hex.DecodeString(parts[2])

	block, _ := aes.NewCipher(docDerive(audit, "shard", slices.Concat(id, []byte{byte(number - 1)}, generation)...))
	gcm, _ := cipher.NewGCM(block)

	open := func(chunk uint32, row int, sealed []byte) []byte {
		plain, err := gcm.Open(nil, binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(nil, chunk), uint64(row)), sealed, nil)
		must(t, err)

		return plain
	}

	end := 2 + int(binary.BigEndian.Uint16(shard))
	rows := (len(shard) - end) / 4112 / 2
	chunks = make([][]byte, 2)

	for i := range 2 * rows {
		chunks[i/rows] = append(chunks[i/rows], open(uint32(i/rows), i%rows, shard[end+4112*i:][:4112])...)
	}

	return id, open(0xffffffff, 0, shard[2:end]), chunks
}

// docCheckStripes tests a chunk of (110,100) AECC in units of 256 bytes.
func docCheckStripes(t *testing.T, audit, id, chunk []byte, dataRows int) {
	units := dataRows * 16
	stripes := (units + 99) / 100
	stream := docStream(docDerive(audit, "aecc", id...), 8*110*stripes)
	sums := make([]byte, stripes*10*256)

	for fragment, x := 0, byte(1); fragment < 110; fragment, x = fragment+1, docMul(x, 2) {
		order := make([]int, stripes)
		for i := range order {
			j := docDraw(stream, fragment*stripes+i, i+1)
			order[i] = order[j]
			order[j] = i
		}

		for stripe, position := range order {
			unit := fragment*stripes + position
			if fragment >= 100 {
				unit += units - 100*stripes
			} else if unit >= units {
				continue
			}

			for offset, symbol := range chunk[256*unit:][:256] {
				for i := range 10 {
					sums[(stripe*10+i)*256+offset] ^= symbol
					symbol = docMul(symbol, x)
				}
			}
		}
	}

	if slices.Max(sums) != 0 || slices.Max(chunk[256*(units+10*stripes):]) != 0 {
		t.Error("the stripes are not codewords, or the slack is not zero")
	}
}

func docSketch(seed, chunk []byte, dataRows int) []byte {
	key := append(slices.Clone(seed), make([]byte, 16)...)
	draws := docStream(docDerive(key, "sketch-rows"), 8*20)

	var rows []int

	for i := range 20 {
		row := docDraw(draws, i, dataRows-20+i+1)
		if slices.Contains(rows, row) {
			row = dataRows - 20 + i
		}

		rows = append(rows, row)
	}

	slices.Sort(rows)

	stream := docStream(docDerive(key, "sketch"), 20*(16+256+20))
	a, b, c := stream, stream[20*16:], stream[20*(16+256):]
	sketch := make([]byte, 20)

	for i := range sketch {
		for j, row := range rows {
			for at, x := range chunk[4096*row:][:4096] {
				sketch[i] ^= docMul(docMul(x, c[20*i+j]), docMul(a[16*i+at/256], b[256*i+at%256]))
			}
		}
	}

	return sketch
}

func TestAnIndependentReaderNeedsOnlyTheKeyAndKShards(t *testing.T) {
	master := bytes.Repeat([]byte{9}, 32)
	audit := docDerive(master, "audit")

	g := newServers(t, 4)
	g.SetKeys([]integrity.AuditKey{[32]byte(audit)})
	g.upload(usual, 23*usual.RowSize()-5)
	g.repair(setOf(3))

	id, header, first := docOpen(t, audit, g.record.ShardName(1), g.shard(1))
	_, other, second := docOpen(t, audit, g.record.ShardName(3), g.shard(3))
	docCheckStripes(t, audit, id, second[1], 23)

	inverse, _ := coding.MatrixOf(slices.Concat(header[13:], other[13:]), 4).Inverse()
	data := make([]byte, binary.BigEndian.Uint32(header[9:]))
	firstNative := make([]byte, 23*4096)

	for at := range data {
		row, native := at/(4*4096), at/4096%4
		for j, chunk := range [][]byte{first[0], first[1], second[0], second[1]} {
			data[at] ^= docMul(inverse[native][j], chunk[row*4096+at%4096])
		}

		if native == 0 {
			firstNative[row*4096+at%4096] = data[at]
		}
	}

	if !bytes.Equal(data, g.data) {
		t.Error("the segment differs")
	}

	if token := MarshalTokens(g.record.Tokens); !bytes.Equal(token[17:37], docSketch(token[1:17], firstNative, 23)) {
		t.Error("the token differs")
	}
}
