// Package agent is the optional service that runs beside a store, and its client.
// Besides passing on the Store's operations, an agent computes linear
// combinations of stored blocks: sketches, for checks, and new chunks, for
// repairs. It holds no archive key, and nothing that it says is trusted.
//
// The protocol is HTTP over TLS, and is described in docs/agents.md.
package agent

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
)

const (
	placePath    = "/v1/place"
	objectsPath  = "/v1/objects/"
	listPath     = "/v1/list"
	versionsPath = "/v1/versions"
	sketchPath   = "/v1/sketch"
	ticketsPath  = "/v1/tickets"
	redeemPath   = "/v1/redeem"
	combinePath  = "/v1/combine"

	// errorHeader carries the kind of a failure. Without it, as from a proxy, no
	// status proves anything about an object.
	errorHeader = "Fmsrfs-Error"
	// endOfList tells a whole listing from one that was cut off.
	endOfList = "end"
)

// Limits on one request.
const (
	// MaxSpans is the most spans of rows in a Selection.
	MaxSpans = 128

	maxObject  = 160 << 20
	maxGet     = 32 << 20
	maxBlocks  = maxObject / integrity.SealedSize
	maxOffset  = 1 << 40
	maxInputs  = 64
	maxRequest = 64 << 10
	maxMessage = 500
)

// kinds has the errors that cross the wire, the more specific first.
var kinds = []struct {
	err    error
	status int
}{
	{cloudio.ErrMissing, http.StatusNotFound},
	{cloudio.ErrCorrupt, http.StatusUnprocessableEntity},
	{cloudio.ErrFull, http.StatusInsufficientStorage},
	{cloudio.ErrExists, http.StatusPreconditionFailed},
	{cloudio.ErrDenied, http.StatusForbidden},
	{cloudio.ErrUnreachable, http.StatusBadGateway},
}

func denied(format string, values ...any) error {
	return fmt.Errorf("%w: %s", cloudio.ErrDenied, fmt.Sprintf(format, values...))
}

// Span is the first of some rows, and their number.
type Span [2]int

// Selection is the same rows of some chunks of one object. A chunk is given by
// the offset of its first sealed block.
type Selection struct {
	Name   string  `json:"name"`
	Chunks []int64 `json:"chunks"`
	Spans  []Span  `json:"spans"`
}

func (s Selection) rows() int {
	rows := 0
	for _, span := range s.Spans {
		rows += span[1]
	}

	return rows
}

// size returns the bytes of the selected blocks, with their tags.
func (s Selection) size() int {
	return len(s.Chunks) * s.rows() * integrity.SealedSize
}

func (s Selection) validate() error {
	if !within(len(s.Chunks), 1, coding.MaxServers) || !within(len(s.Spans), 1, MaxSpans) {
		return denied("a selection has 1 to %d chunks and 1 to %d spans", coding.MaxServers, MaxSpans)
	}

	for _, offset := range s.Chunks {
		if offset < 0 || offset > maxOffset {
			return denied("chunk offset %d is out of range", offset)
		}
	}

	for _, span := range s.Spans {
		if !within(span[0], 0, maxBlocks) || !within(span[1], 1, maxBlocks) {
			return denied("span %v is out of range", span)
		}
	}

	if len(s.Chunks)*s.rows() > maxBlocks {
		return denied("a selection has at most %d blocks", maxBlocks)
	}

	return cloudio.CheckName(s.Name)
}

type sketchRequest struct {
	Selection

	Seed []byte `json:"seed"`
	// Tags asks for the digest of the blocks' tags, after the sketches.
	Tags bool `json:"tags,omitempty"`
}

func (r sketchRequest) validate() error {
	if len(r.Seed) != len(integrity.Seed{}) {
		return denied("a seed has %d bytes", len(integrity.Seed{}))
	}

	return r.Selection.validate()
}

// Source is some chunks that an aggregating agent may read once.
type Source struct {
	// Peer holds them. Its zero value is the aggregator itself.
	Peer   Endpoint `json:"peer"`
	Ticket []byte   `json:"ticket"`
	Chunks int      `json:"chunks"`
}

// Combination asks for Matrix times the chunks of the sources, in their order.
type Combination struct {
	Sources []Source      `json:"sources"`
	Rows    int           `json:"rows"`
	Matrix  coding.Matrix `json:"matrix"`
}

func (c Combination) inputs() int {
	inputs := 0
	for _, source := range c.Sources {
		inputs += source.Chunks
	}

	return inputs
}

// ResultSize returns the size of the answer: for each row, a block of each output.
func (c Combination) ResultSize() int {
	return c.Rows * len(c.Matrix) * integrity.BlockSize
}

func (c Combination) validate() error {
	if !within(len(c.Sources), 1, coding.MaxServers) || !within(len(c.Matrix), 1, coding.MaxServers) {
		return denied("a combination has 1 to %d sources and outputs", coding.MaxServers)
	}

	for _, source := range c.Sources {
		if !within(source.Chunks, 1, coding.MaxServers) || len(source.Ticket) != ticketSize {
			return denied("a source has a ticket and 1 to %d chunks", coding.MaxServers)
		}
	}

	if c.inputs() > maxInputs || !within(c.Rows, 1, maxBlocks/(c.inputs()+len(c.Matrix))) {
		return denied("a combination has at most %d inputs and %d blocks", maxInputs, maxBlocks)
	}

	for _, row := range c.Matrix {
		if len(row) != c.inputs() {
			return denied("the matrix needs a column for each of %d inputs", c.inputs())
		}
	}

	return nil
}

func within(n, least, most int) bool {
	return least <= n && n <= most
}

// kindOf returns an error's kind and status. What has no kind proves nothing.
func kindOf(err error) (kind error, status int) { //nolint:staticcheck // the kind is a result, not a failure
	for _, known := range kinds {
		if errors.Is(err, known.err) {
			return known.err, known.status
		}
	}

	return cloudio.ErrUnreachable, http.StatusBadGateway
}
