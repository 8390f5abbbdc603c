package dial

import (
	"context"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/flow"
)

// paced keeps a Store within a limit that it shares with others.
type paced struct {
	cloudio.Store
	line *flow.Line
}

func (p paced) Put(ctx context.Context, name string, data []byte) error {
	return p.up(ctx, len(data), func(ctx context.Context) error { return p.Store.Put(ctx, name, data) })
}

func (p paced) PutNew(ctx context.Context, name string, data []byte) error {
	return p.up(ctx, len(data), func(ctx context.Context) error { return cloudio.PutNew(ctx, p.Store, name, data) })
}

func (p paced) up(ctx context.Context, size int, put func(context.Context) error) (err error) {
	p.line.Carry(ctx, flow.Up, func(ctx context.Context) int {
		if err = put(ctx); err != nil {
			return 0
		}
		return size
	})
	return err
}

func (p paced) Get(ctx context.Context, name string, offset int64, buf []byte) (n int, err error) {
	p.line.Carry(ctx, flow.Down, func(ctx context.Context) int {
		n, err = p.Store.Get(ctx, name, offset, buf)
		return n
	})
	return n, err
}
