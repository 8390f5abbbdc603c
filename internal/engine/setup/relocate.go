package setup

import (
	"context"

	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/servers"
)

// Relocator returns how a follower takes a server to a new address, now and in config.toml.
func Relocator(h home.Dir, pool *servers.Pool) commit.Relocator {
	return func(ctx context.Context, server int, url string, retired bool) error {
		place, err := pool.Servers[server].Elsewhere(pool.Servers[server].Setting().At(url))
		if err != nil {
			return err
		}
		defer place.Close()

		if err := place.Confirm(ctx); err != nil && !retired {
			return err
		}
		if err := config.SetServerURL(h.Config(), pool.Servers[server].Number(), url); err != nil {
			return err
		}

		place.Adopt()
		pool.Servers[server].Probe(ctx, 0)
		return nil
	}
}
