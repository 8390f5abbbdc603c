package catalog

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/base/wire"
)

// LogDir holds the commits.
const LogDir = "log/"

const commitNameFormat = LogDir + "%08x-%016x-%012x"

// Writer is a home during its time as the archive's one writer.
type Writer struct{ Epoch, ID uint64 }

// Compare orders writers; the greater one has the say.
func (w Writer) Compare(other Writer) int {
	return cmp.Or(cmp.Compare(w.Epoch, other.Epoch), cmp.Compare(w.ID, other.ID))
}

// Position names a commit. A fork has another Writer, so it overwrites nothing.
type Position struct {
	Writer Writer
	Number uint64
}

// Name returns the commit's object name.
func (p Position) Name() string {
	return fmt.Sprintf(commitNameFormat, p.Writer.Epoch, p.Writer.ID, p.Number)
}

// Compare orders commits; the greatest valid one is the head.
func (p Position) Compare(other Position) int {
	return cmp.Or(p.Writer.Compare(other.Writer), cmp.Compare(p.Number, other.Number))
}

// ParseCommitName undoes Position.Name.
func ParseCommitName(name string) (p Position, ok bool) {
	_, err := fmt.Sscanf(name, commitNameFormat, &p.Writer.Epoch, &p.Writer.ID, &p.Number)
	return p, err == nil && p.Name() == name
}

func (p Position) write(w *wire.Writer) {
	w.Uint(p.Writer.Epoch)
	w.Uint(p.Writer.ID)
	w.Uint(p.Number)
}

func readPosition(r *wire.Reader) Position {
	return Position{Writer: Writer{Epoch: r.Uint(), ID: r.Uint()}, Number: r.Uint()}
}

// Header starts a commit. The newest one says where all else is.
type Header struct {
	Point
	Parent Hash
	// Lineage holds the first commit of each writer since the checkpoint.
	Lineage    []Position
	Checkpoint Checkpoint
	// Backlog is the cost of replaying the commits since the checkpoint.
	Backlog int64
	// Servers holds the URLs by index. They carry no secrets.
	Servers []string
	// Roster is zero unless it is extended.
	Roster Roster
}

// PositionOf names this commit's ancestor with the given number. It is false
// for those that the lineage no longer covers.
func (h Header) PositionOf(number uint64) (Position, bool) {
	for _, first := range slices.Backward(h.Lineage) {
		if first.Number <= number && number <= h.Number {
			return Position{Writer: first.Writer, Number: number}, true
		}
	}
	return Position{}, false
}

// Position names this commit.
func (h Header) Position() Position {
	p, _ := h.PositionOf(h.Number)
	return p
}

func (h Header) write(w *wire.Writer) {
	h.Point.write(w)
	w.Fixed(h.Parent[:])

	w.Uint(uint64(len(h.Lineage)))
	for _, first := range h.Lineage {
		first.write(w)
	}

	h.Checkpoint.write(w)
	w.Uint(uint64(h.Backlog))

	if h.Roster.Extended {
		w.Uint(rosterMark)
		w.Bytes(h.Roster.encode(h.Servers))
		return
	}

	w.Uint(uint64(len(h.Servers)))
	for _, url := range h.Servers {
		w.String(url)
	}
}

func readHeader(r *wire.Reader) Header {
	h := Header{Point: readPoint(r)}
	r.Fixed(h.Parent[:])

	for range r.Count() {
		h.Lineage = append(h.Lineage, readPosition(r))
	}

	h.Checkpoint = readCheckpoint(r)
	h.Backlog = r.Size()

	switch count := r.Uint(); {
	case count == rosterMark:
		var ok bool
		if h.Roster, h.Servers, ok = decodeRoster(r.Bytes()); !ok {
			r.Fail()
		}
	case count > MaxServers:
		r.Fail()
	default:
		for range count {
			h.Servers = append(h.Servers, r.Text())
		}
	}
	return h
}

// RosterOr returns the commit's roster, in an archive that was founded with some shape.
func (h Header) RosterOr(founded Shape) Roster {
	if h.Roster.Extended {
		return h.Roster
	}
	return founded.Plain()
}

// URLs returns the servers' addresses by number, from 1. A removed one has none.
func (h Header) URLs() []string {
	if h.Roster.Extended {
		return h.Roster.ByNumber(h.Servers)
	}
	return h.Servers
}

// Head is a commit without its changes. The zero Head precedes the first commit.
type Head struct {
	Header
	Hash Hash
}

// Encode returns the head as a home keeps it.
func (h Head) Encode() []byte {
	var w wire.Writer
	h.write(&w)
	w.Fixed(h.Hash[:])
	return w
}

// DecodeHead undoes Encode.
func DecodeHead(data []byte) (Head, error) {
	r := wire.NewReader(data)
	h := Head{Header: readHeader(r)}
	r.Fixed(h.Hash[:])
	return h, r.End()
}
