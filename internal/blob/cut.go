package blob

import (
	"encoding/binary"

	"lukechampine.com/blake3"
)

const (
	// MinSize is the least content in a blob that does not end a run of writes.
	MinSize = 640 << 10

	// A cut follows MinSize after 256 KiB on average. The hash's top bits depend
	// on the most bytes.
	cutBelow   = 1 << (64 - 18)
	gearWindow = 64
)

// gearTable drives the rolling hash of Xia et al., "FastCDC". It is secret, so
// that blob sizes do not fingerprint known files.
type gearTable [256]uint64

func newGearTable(key [32]byte) (table gearTable) {
	stream := blake3.New(8*len(table), key[:]).Sum(nil)
	for i := range table {
		table[i] = binary.LittleEndian.Uint64(stream[8*i:])
	}
	return table
}

// Cut returns the length of the blob that data starts with, or 0 if that
// depends on bytes yet to come. With last set, none will come.
func (s *Sealer) Cut(data []byte, last bool) int {
	limit := min(len(data), MaxSize)

	if limit > MinSize {
		var hash uint64
		for _, b := range data[MinSize-gearWindow : MinSize] {
			hash = hash<<1 + s.gear[b]
		}
		for i, b := range data[MinSize:limit] {
			if hash = hash<<1 + s.gear[b]; hash < cutBelow {
				return MinSize + i + 1
			}
		}
	}

	if last || limit == MaxSize {
		return limit
	}
	return 0
}
