package daemon

import (
	"bufio"
	"cmp"
	"context"
	"encoding/gob"
	"io"
	"sync"

	"github.com/fmsrfs/fmsrfs/internal/service/control"
)

// Listing is an operation whose result is too long to hold in memory.
type Listing[Request, Item any] struct{ operation Operation[Request, None] }

func newListing[Request, Item any](method string, each func(*host, context.Context, Request, func(Item) error) error) Listing[Request, Item] {
	run := func(h *host, ctx context.Context, request Request) (None, error) {
		out := bufio.NewWriter(control.StreamsOf(ctx).Out)
		encoder := gob.NewEncoder(out)

		err := each(h, ctx, request, func(item Item) error {
			// That call's one item says that it has begun, and must not wait for its end.
			if err := encoder.Encode(item); err != nil || method != attendMethod {
				return err
			}
			return out.Flush()
		})
		return None{}, cmp.Or(out.Flush(), err)
	}

	return Listing[Request, Item]{Operation[Request, None]{method: control.Method[Request, None](method), run: run}}
}

func (l Listing[Request, Item]) serve(h *host) { l.operation.serve(h) }

// Each visits the items as they come. It calls end with the outcome as soon as that is known,
// which may be long before it returns.
func (l Listing[Request, Item]) Each(ctx context.Context, c Client, request Request, visit func(Item), end func(error)) error {
	items, out := io.Pipe()

	var reading sync.WaitGroup
	reading.Go(func() {
		for decoder := gob.NewDecoder(items); ; {
			var item Item
			if err := decoder.Decode(&item); err != nil {
				items.CloseWithError(err)
				return
			}
			visit(item)
		}
	})

	var once sync.Once
	c.Finished = func(err error) {
		once.Do(func() {
			_ = out.Close()
			reading.Wait()
			end(err)
		})
	}

	_, err := l.operation.Run(control.WithStreams(ctx, control.Streams{Out: out}), c, request)
	c.Finished(err)
	return err
}
