package sftp

import (
	"encoding/binary"
	"errors"
	"io"
	"sync/atomic"
)

const (
	headerSize = 5 // a packet's length, which counts from its type on, and its type
	typeData   = 103
	typeName   = 104

	// A data packet of this length holds its type, an id and an empty string.
	emptyDataLength = 9

	// Room for about a million and a half entries in one directory.
	maxListingBytes = 256 << 20
)

var (
	errEndlessListing = errors.New("a directory's listing is longer than the limit of 256 MiB")
	errEmptyPacket    = errors.New("the server sent an empty packet")
)

// guard follows the server's packets, and refuses the two things that would keep
// the library going for ever: reads that yield nothing, and an endless directory,
// which it would gather in memory.
type guard struct {
	answers io.Reader

	// listed counts the bytes of directory entries since a listing last began.
	listed atomic.Int64

	header    []byte // as much as has come of the next packet's
	remaining int64  // of the current packet
}

func (g *guard) Read(p []byte) (int, error) {
	n, err := g.answers.Read(p)

	for rest := p[:n]; len(rest) > 0; {
		if g.remaining > 0 {
			skipped := min(g.remaining, int64(len(rest)))
			g.remaining, rest = g.remaining-skipped, rest[skipped:]

			continue
		}

		g.header, rest = append(g.header, rest[0]), rest[1:]
		if len(g.header) < headerSize {
			continue
		}
		if err := g.beginPacket(); err != nil {
			return 0, err
		}
	}

	return n, err
}

func (g *guard) beginPacket() error {
	length, kind := int64(binary.BigEndian.Uint32(g.header)), g.header[headerSize-1]
	g.header, g.remaining = g.header[:0], length-1

	switch {
	case length == 0, kind == typeData && length <= emptyDataLength:
		return errEmptyPacket
	case kind == typeName && g.listed.Add(length) > maxListingBytes:
		return errEndlessListing
	default:
		return nil
	}
}
