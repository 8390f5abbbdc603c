package daemon

import (
	"context"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/service/control"
)

// The operations on snapshots and history.
var (
	Snapshots      = Operation[None, []archive.Snapshot]{method: "snapshots", run: (*host).snapshots, brief: true}
	CreateSnapshot = Operation[string, archive.Snapshot]{method: "snapshot", run: (*host).createSnapshot}
	DeleteSnapshot = Operation[archive.Point, archive.Snapshot]{method: "unsnapshot", run: (*host).deleteSnapshot, once: true}
	Versions       = Operation[string, []archive.Version]{method: "versions", run: (*host).versions, brief: true}
	Usage          = Operation[string, archive.Usage]{method: "du", run: (*host).usage}
	// Cat writes to the call's output.
	Cat = Operation[ListRequest, None]{method: "cat", run: (*host).cat}

	Walk = newListing("walk", (*host).walk)
	Find = newListing("find", (*host).find)
	Diff = newListing("diff", (*host).diff)
)

// DiffRequest names two points.
type DiffRequest struct{ From, To archive.Point }

func (h *host) snapshots(ctx context.Context, _ None) ([]archive.Snapshot, error) {
	return h.archive.Snapshots(ctx)
}

func (h *host) createSnapshot(ctx context.Context, name string) (archive.Snapshot, error) {
	return h.archive.CreateSnapshot(ctx, name)
}

func (h *host) deleteSnapshot(ctx context.Context, at archive.Point) (archive.Snapshot, error) {
	return h.archive.DeleteSnapshot(ctx, at)
}

func (h *host) versions(ctx context.Context, name string) ([]archive.Version, error) {
	return h.archive.Versions(ctx, name)
}

func (h *host) usage(ctx context.Context, name string) (archive.Usage, error) {
	return h.archive.Usage(ctx, name)
}

func (h *host) cat(ctx context.Context, request ListRequest) (None, error) {
	return None{}, h.archive.Cat(ctx, request.Path, request.At, control.StreamsOf(ctx).Out)
}

func (h *host) walk(ctx context.Context, request ListRequest, visit func(archive.Entry) error) error {
	return h.archive.List(ctx, request.Path, archive.ListOptions{At: request.At, Recursive: true}, visit)
}

func (h *host) find(ctx context.Context, pattern string, visit func(archive.Match) error) error {
	return h.archive.Find(ctx, pattern, visit)
}

func (h *host) diff(ctx context.Context, request DiffRequest, visit func(archive.Change) error) error {
	return h.archive.Diff(ctx, request.From, request.To, visit)
}
