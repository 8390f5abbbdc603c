package daemon

import (
	"context"
	"fmt"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
)

// The operations that change what an archive was founded with. Each can be repeated.
var (
	AddServers    = Operation[archive.AddOptions, archive.AddResult]{method: "server-add", run: (*host).addServers}
	RemoveServers = Operation[archive.RemoveServersOptions, archive.ReshapeResult]{method: "server-remove", run: (*host).removeServers}
	Reshape       = Operation[archive.ReshapeOptions, archive.ReshapeResult]{method: "reshape", run: (*host).reshape}
	PlanReshape   = Operation[archive.ReshapeOptions, archive.ReshapePlan]{method: "reshape-plan", run: (*host).planReshape, brief: true}
	RotateKey     = Operation[archive.RotateOptions, archive.ReshapeResult]{method: "rotate", run: (*host).rotateKey}
)

// refuseInMount keeps a server from lying inside the archive itself.
func (h *host) refuseInMount(url string) error {
	place, local := dial.LocalPath(url)
	if dir := h.mountHolding(place); local && dir != "" {
		return fmt.Errorf("%s is inside this archive's mount at %s; choose a place outside it", place, dir)
	}
	return nil
}

func (h *host) addServers(ctx context.Context, options archive.AddOptions) (archive.AddResult, error) {
	for _, url := range options.URLs {
		if err := h.refuseInMount(url); err != nil {
			return archive.AddResult{}, err
		}
	}
	return h.archive.AddServers(ctx, options)
}

func (h *host) removeServers(ctx context.Context, options archive.RemoveServersOptions) (archive.ReshapeResult, error) {
	return h.archive.RemoveServers(ctx, options)
}

func (h *host) reshape(ctx context.Context, options archive.ReshapeOptions) (archive.ReshapeResult, error) {
	return h.archive.Reshape(ctx, options)
}

func (h *host) planReshape(ctx context.Context, options archive.ReshapeOptions) (archive.ReshapePlan, error) {
	return h.archive.PlanReshape(ctx, options)
}

func (h *host) rotateKey(ctx context.Context, options archive.RotateOptions) (archive.ReshapeResult, error) {
	if dir := h.mountHolding(options.NewKeyFile); dir != "" {
		return archive.ReshapeResult{}, fmt.Errorf("%s is inside this archive's mount at %s, where only that key would open it; name another file", options.NewKeyFile, dir)
	}
	return h.archive.RotateKey(ctx, options)
}
