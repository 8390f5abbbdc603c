package check

import (
	"cmp"
	"context"
	"sync"

	"github.com/fmsrfs/fmsrfs/internal/engine/evidence"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	// This many shards of a server are asked for one by one, at random if there are more. A listing can lag, and
	// does not show that a shard can be read.
	askedSegments = 40
	// One request lists about this many.
	segmentsPerPage = 1000
)

// list returns the listings by server, where those take fewer requests than the shards in the scope.
// A server that cannot list has none, and so is asked.
func (r *run) list(ctx context.Context) ([]*evidence.Listing, error) {
	listings := make([]*evidence.Listing, segment.MaxServers)

	tally, err := r.Comparer.Index.Tally()
	if err != nil || r.options.Full || r.Census.Segments <= max(int64(cmp.Or(r.Comparer.Listed, askedSegments)), tally.Total.Segments/segmentsPerPage) {
		return listings, err
	}

	var listing sync.WaitGroup
	for _, server := range r.Answered.Indexes() {
		listing.Go(func() {
			if l, err := evidence.List(ctx, r.Comparer.Pool.Servers[server], segment.Dir); err == nil {
				listings[server] = &l
			}
		})
	}
	listing.Wait()
	return listings, ctx.Err()
}

// listedBy returns the servers that list their shards. Where anything is known against a segment, all are asked.
func (r *run) listedBy(listings []*evidence.Listing, record segment.Record) (listed segment.ServerSet) {
	if record.Missing != 0 || r.Comparer.Ledger.Brief(record.ID) != (ledger.Brief{}) {
		return 0
	}

	for _, server := range record.Holders().Indexes() {
		if listings[server] != nil && listings[server].Has(record, server) {
			listed = listed.With(server)
		}
	}
	return listed
}
