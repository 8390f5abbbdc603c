package catalog

import (
	"context"

	"github.com/fmsrfs/fmsrfs/internal/base/wire"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// SignpostName is the object that names the head as of the last time that gc deleted
// commits. An outdated home looks for the commit after its own, which gc may have deleted,
// and a listing can lag. The signpost still tells that home that the log has gone on.
const SignpostName = "signpost"

// PostSign writes the signpost, and returns the servers that did not take it.
func (l *Log) PostSign(ctx context.Context, head Position) (segment.ServerSet, error) {
	var w wire.Writer
	head.write(&w)

	o, err := l.keys().seal(SignpostName, sections{public: w})
	if err != nil {
		return 0, err
	}
	return l.Put(ctx, o)
}

func (l *Log) signpost(ctx context.Context, server int) (Position, error) {
	o, err := l.Copy(ctx, server, SignpostName)
	if err != nil {
		return Position{}, err
	}
	return l.openPosition(o)
}
