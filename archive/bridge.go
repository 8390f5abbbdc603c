package archive

import (
	"context"

	"github.com/fmsrfs/fmsrfs/internal/bridge"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// bridgeEnd is an alias so that the field which embeds it is not exported.
type bridgeEnd = bridge.End

func (a *Archive) showInside() bridge.Inside {
	return bridge.Inside{
		Home: string(a.home), Places: a.places(), Logger: a.logger,
		TreeAt: func(ctx context.Context, at bridge.Point) (*tree.Tree, error) { return a.treeAt(ctx, Point(at)) },
	}
}
