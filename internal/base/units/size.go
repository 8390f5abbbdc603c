package units

import (
	"fmt"
	"math"
	"strconv"
	"strings"
)

// Binary sizes, in bytes.
const (
	KiB = 1 << 10
	MiB = 1 << 20
	GiB = 1 << 30
)

const (
	sizePrefixes = "KMGTPE"
	sizeHint     = "a size such as 512M, 10G or 10 GiB"
	rateHint     = "a rate such as 10 MiB/s or 100 Mbit/s"
	bitsPerByte  = 8
)

// ParseSize reads a number of bytes. G and GiB are powers of 1024, GB of 1000.
func ParseSize(text string) (int64, error) {
	q, err := oneQuantity(text, sizeHint)
	if err != nil {
		return 0, err
	}

	return q.bytes(text, sizeHint)
}

// ParseRate reads bytes a second: a size, with "/s" or without, or bits as in
// "100 Mbit/s" and "100Mbps".
func ParseRate(text string) (int64, error) {
	q, err := oneQuantity(text, rateHint)
	if err != nil {
		return 0, err
	}

	unit := strings.TrimSuffix(q.unit, "/s")
	prefix, inBits := strings.CutSuffix(strings.ToLower(unit), "bit")
	if !inBits {
		prefix, inBits = strings.CutSuffix(unit, "bps")
	}

	switch {
	case inBits:
		q = quantity{number: q.number / bitsPerByte, unit: prefix + "B"}
	case strings.HasSuffix(unit, "b"):
		return 0, fmt.Errorf("%q is ambiguous: b can mean bits or bytes; write %s", text, rateHint)
	default:
		q.unit = strings.TrimSuffix(unit, "ps")
	}

	return q.bytes(text, rateHint)
}

func (q quantity) bytes(text, hint string) (int64, error) {
	scale, known := sizeScale(strings.ToUpper(q.unit))
	size := math.Round(q.number * scale)

	switch {
	case !known:
		return 0, fmt.Errorf("%q has the unknown unit %q; write %s", text, q.unit, hint)
	case scale == 1 && size != q.number:
		return 0, fmt.Errorf("%q is not a whole number of bytes; write %s", text, hint)
	case size >= math.MaxInt64:
		return 0, fmt.Errorf("%q is too large; write %s", text, hint)
	default:
		return int64(size), nil
	}
}

func sizeScale(unit string) (float64, bool) {
	switch unit {
	case "", "B", "BYTE", "BYTES":
		return 1, true
	}

	power := float64(strings.IndexByte(sizePrefixes, unit[0]) + 1)

	switch unit[1:] {
	case "", "I", "IB":
		return math.Pow(1024, power), power > 0
	case "B":
		return math.Pow(1000, power), power > 0
	default:
		return 0, false
	}
}

// FormatSize rounds a size for reading, as in "1.5 GiB".
func FormatSize(size int64) string {
	const roundsUp = 1023.95

	if size < KiB {
		return fmt.Sprintf("%d B", size)
	}

	value, prefix := float64(size)/KiB, 0
	for value >= roundsUp {
		value /= KiB
		prefix++
	}

	number := strings.TrimSuffix(strconv.FormatFloat(value, 'f', 1, 64), ".0")

	return fmt.Sprintf("%s %ciB", number, sizePrefixes[prefix])
}

// ExactSize spells a size so that ParseSize gives it back.
func ExactSize(size int64) string {
	unit := "B"
	for prefix := 0; size != 0 && size%KiB == 0; prefix++ {
		size /= KiB
		unit = sizePrefixes[prefix:prefix+1] + "iB"
	}

	return fmt.Sprintf("%d %s", size, unit)
}
