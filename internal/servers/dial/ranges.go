package dial

import (
	"context"
	"errors"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/ranged"
)

// A read of several ranges passes the wrappers as a Get, with the ranges in its context.
type rangesKey struct{}

// GetRanges implements ranged.Reader.
func (c *Connection) GetRanges(ctx context.Context, name string, ranges []ranged.Range, buf []byte) error {
	if _, able := c.Backend.(ranged.Reader); !able {
		return errors.ErrUnsupported
	}

	_, err := c.Get(context.WithValue(ctx, rangesKey{}, ranges), name, 0, buf)
	return err
}

// gathering is the innermost wrapper, which turns such a Get back.
type gathering struct {
	cloudio.Store
	reader ranged.Reader
}

func (g gathering) Get(ctx context.Context, name string, offset int64, buf []byte) (int, error) {
	ranges, several := ctx.Value(rangesKey{}).([]ranged.Range)
	if !several {
		return g.Store.Get(ctx, name, offset, buf)
	}

	if err := g.reader.GetRanges(ctx, name, ranges, buf); err != nil {
		return 0, err
	}
	return len(buf), nil
}

func (g gathering) PutNew(ctx context.Context, name string, data []byte) error {
	return cloudio.PutNew(ctx, g.Store, name, data)
}
