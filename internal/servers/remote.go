package servers

import (
	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/mountpoint"
	"github.com/fmsrfs/fmsrfs/internal/base/paths"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
)

// Remote is the servers as a whole, and in their two roles.
type Remote struct {
	Pool    *Pool
	Cluster *segment.Cluster
	Log     *catalog.Log
	// Urgent is Log for the writes that free or replace full servers. It gives up
	// their reserves.
	Urgent *catalog.Log
}

// Connect waits for no server.
func Connect(keys catalog.Keys, shape catalog.Shape, roster catalog.Roster, settings []config.Server, dialer Dialer) (*Remote, error) {
	pool, err := Open(keys, shape, roster, settings, dialer)
	if err != nil {
		return nil, err
	}

	urgent := make([]cloudio.Store, len(pool.Servers))
	for i, s := range pool.Servers {
		urgent[i] = urgentWitness{witness{s}}
	}

	log := catalog.LogOn(pool, pool.Witnesses(^segment.ServerSet(0)))
	r := &Remote{Pool: pool, Cluster: segment.NewCluster(keys.Audit, pool.Stores()), Log: log, Urgent: log.On(urgent)}
	r.Cluster.Placer = pool
	r.SetKeys(keys)
	return r, nil
}

// Keys returns the archive's present keys.
func (r *Remote) Keys() catalog.Keys { return r.Pool.Keys() }

// SetKeys is for a rotation.
func (r *Remote) SetKeys(keys catalog.Keys) {
	r.Pool.keys.Store(&keys)
	r.Cluster.SetKeys(keys.AuditKeys())
}

// LogAmong returns the catalog as some of the servers hold it, so that nothing waits for the others.
func (r *Remote) LogAmong(servers segment.ServerSet) *catalog.Log {
	return r.Log.On(r.Pool.Witnesses(servers))
}

// Params returns the coding of an archive's new segments.
func Params(shape catalog.Shape, settings config.Config) segment.Params {
	p := segment.DefaultParams(shape.Code, shape.Servers, shape.Need)
	p.AECCTotal, p.AECCData, p.PermutationBlock = settings.AECCTotal, settings.AECCData, settings.PermutationBlock
	if settings.Tokens != config.DefaultTokens {
		p.Tokens = settings.Tokens
	}
	return p
}

// DistinctURLs normalises URLs, and refuses two that name one place: they would
// fail together.
func DistinctURLs(urls []string) ([]string, error) {
	normal := make([]string, len(urls))
	for i, url := range urls {
		var err error
		if normal[i], err = dial.Normalize(url); err != nil {
			return nil, errkind.Invalidf("%v", err)
		}

		for _, earlier := range normal[:i] {
			if dial.Overlap(earlier, normal[i]) {
				return nil, errkind.Invalidf("%s and %s are the same server, or one lies inside the other; give each server a place of its own",
					earlier, normal[i])
			}
		}
	}
	return normal, nil
}

// DiskOf returns the mount point of a directory server that is not on the system's disk.
func DiskOf(url string) string {
	dir, isLocal := dial.LocalPath(url)
	if !isLocal {
		return ""
	}

	if disk := mountpoint.Holding(paths.Resolve(dir)); disk != "/" {
		return disk
	}
	return ""
}
