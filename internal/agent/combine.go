package agent

import (
	"context"
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
)

// combine is the aggregation of Chen, Ammula and Curtmola's server-side repair.
func (h *handler) combine(e *exchange) error {
	var c Combination
	if err := e.decode(&c); err != nil {
		return err
	}

	for _, source := range c.Sources {
		if err := h.peers.check(source.Peer); err != nil {
			return err
		}
	}

	buf, err := e.buffer(c.ResultSize() + c.inputs()*c.Rows*integrity.SealedSize)
	if err != nil {
		return err
	}

	result, sealed := buf[:c.ResultSize()], buf[c.ResultSize():]
	if err := h.gather(e.ctx, c, sealed); err != nil {
		return err
	}

	kernel := coding.NewKernel(c.Matrix)
	inputs := make([][]byte, c.inputs())
	rowSize := len(c.Matrix) * integrity.BlockSize

	for row := range c.Rows {
		for chunk := range inputs {
			inputs[chunk] = blockAt(sealed, chunk*c.Rows+row)
		}

		kernel.Apply(coding.MatrixOf(result[row*rowSize:][:rowSize], len(c.Matrix)), inputs)
	}

	return e.answer(result)
}

// gather fills sealed with the sources' chunks.
func (h *handler) gather(ctx context.Context, c Combination, sealed []byte) error {
	reads, ctx := errgroup.WithContext(ctx)

	for _, source := range c.Sources {
		part := sealed[:source.Chunks*c.Rows*integrity.SealedSize]
		sealed = sealed[len(part):]

		reads.Go(func() error {
			if source.Peer == (Endpoint{}) {
				return h.readOwn(ctx, source.Ticket, part)
			}

			return readPeer(ctx, source, part)
		})
	}

	return reads.Wait()
}

func (h *handler) readOwn(ctx context.Context, ticket, sealed []byte) error {
	selection, err := h.tickets.spend(ticketHeader(ticket), time.Now())
	if err != nil {
		return err
	}

	if selection.size() != len(sealed) {
		return denied("the ticket is for %d bytes, not %d", selection.size(), len(sealed))
	}

	return h.read(ctx, selection, sealed)
}

// readPeer shows the peer the ticket, and no token.
func readPeer(ctx context.Context, source Source, sealed []byte) error {
	peer := NewClient(source.Peer, "")
	defer peer.Close()

	peer.authorization = ticketHeader(source.Ticket)
	_, err := peer.fillExactly(ctx, call{method: http.MethodPost, path: redeemPath, work: len(sealed)}, sealed)

	return peer.describe(ctx, "redeem", "", err)
}
