package archive

import (
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
)

// remote is the servers, as a whole and in their two roles.
type remote struct {
	keys    catalog.Keys
	pool    *servers.Pool
	cluster *segment.Cluster
	log     *catalog.Log
}

func connect(keys catalog.Keys, shape catalog.Shape, settings []config.Server, wrap servers.Wrapper) (*remote, error) {
	pool, err := servers.Open(keys, shape, settings, wrap)
	if err != nil {
		return nil, err
	}

	return &remote{
		keys:    keys,
		pool:    pool,
		cluster: segment.NewCluster(keys.Audit, pool.Stores()),
		log:     catalog.NewLog(keys, pool.Witnesses(), shape.Need),
	}, nil
}

// distinctURLs normalises URLs, and refuses two that name one place: they would
// fail together.
func distinctURLs(urls []string) ([]string, error) {
	normal := make([]string, len(urls))

	for i, url := range urls {
		var err error
		if normal[i], err = dial.Normalize(url); err != nil {
			return nil, invalid("%v", err)
		}

		for _, earlier := range normal[:i] {
			if dial.Overlap(earlier, normal[i]) {
				return nil, invalid("%s and %s are the same server, or one lies inside the other; give each server a place of its own",
					earlier, normal[i])
			}
		}
	}
	return normal, nil
}
