package archive

import (
	"context"

	"github.com/fmsrfs/fmsrfs/internal/engine/inside"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// door is an alias so that the field which embeds it is not exported.
type door = inside.Door

func (a *Archive) showInside() inside.Parts {
	return inside.Parts{
		Home: string(a.home), Places: a.copier.Places(), Logger: a.logger, Snapshots: a.browser.Snapshots, TreeOf: a.tree.At, Idle: a.scrubber.Step,
		TreeAt: func(ctx context.Context, at inside.Point) (*tree.Tree, error) { return a.treeAt(ctx, Point(at)) },
	}
}
