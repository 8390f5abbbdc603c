package check

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
)

const (
	// A check names this many strays of a server, and counts the rest.
	maxNamedStrays = 100
	// It reads this many objects that have a catalog's name and no place in this one.
	maxSuspects = 256
	// Unless it is a full one, it lists the shards only of an archive of up to this many segments.
	straySegments = 1024
)

// Strays are a server's objects that no home of this archive wrote. They are only reported:
// what this home does not know is not thereby garbage.
type Strays struct {
	Count int64
	Named []cloudio.Object
}

func (s *Strays) add(o cloudio.Object) {
	if s.Count++; len(s.Named) < maxNamedStrays {
		s.Named = append(s.Named, o)
	}
}

// findStrays looks over the listings of the servers that answered.
func (r *run) findStrays(ctx context.Context, key string) {
	dirs := []string{""}
	if !r.options.Full && (r.Census.Segments > straySegments || r.Scope.Segments != nil) {
		dirs = []string{catalog.KeyDir, catalog.ClaimDir, catalog.LogDir, catalog.CheckpointDir}
	}

	var listing sync.WaitGroup
	for _, server := range r.Answered.Indexes() {
		listing.Go(func() { r.Servers[server].Strays = r.straysOf(ctx, server, dirs, key) })
	}
	listing.Wait()
}

// straysOf returns what it can find. The comparison of the catalog judges a server that fails to list.
func (r *run) straysOf(ctx context.Context, server int, dirs []string, key string) (strays Strays) {
	own := r.Comparer.Comparison(r.Answered)

	var suspects []cloudio.Object
	for _, dir := range dirs {
		_ = r.Comparer.Pool.Servers[server].List(ctx, dir, func(o cloudio.Object) error {
			switch {
			case isUnsigned(o.Name) || o.Name == key || r.Comparer.Keys().IsFormerKeyName(o.Name) || own.Expects(o.Name):
			case !catalog.IsSignedName(o.Name):
				strays.add(o)
			case len(suspects) < maxSuspects:
				suspects = append(suspects, o)
			}
			return nil
		})
	}

	for _, o := range suspects {
		if _, err := r.Comparer.Log.Copy(ctx, server, o.Name); errors.Is(err, cloudio.ErrCorrupt) {
			strays.add(o)
		}
	}

	slices.SortFunc(strays.Named, func(a, b cloudio.Object) int { return strings.Compare(a.Name, b.Name) })
	return strays
}

// isUnsigned reports whether fmsrfs gives such a name to something that is no part of the catalog.
// Those that are not needed are gc's.
func isUnsigned(name string) bool {
	_, isShard := segment.ParseShardName(name)
	return isShard || strings.HasPrefix(name, servers.ReserveDir) || strings.HasSuffix(name, ".tmp")
}
